//! One group commit on disk: a header, the records, and zeros to the end of the block.

use plait_blockdev::BLOCK_BYTES;
use plait_runtime::{Buffer, Checksum};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::{Incarnation, Position};

const MAGIC: [u8; 4] = *b"PLJ1";
const HEADER_BYTES: usize = size_of::<Header>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(crate) struct Header {
    magic: [u8; 4],
    body_bytes: U32,
    incarnation: U64,
    position: U64,
    body_checksum: U32,
    /// Covers the fields above.
    header_checksum: U32,
}

impl Header {
    /// The header at the start of `block`, if it is sound and was written for just this place.
    pub(crate) fn find(block: &[u8], incarnation: Incarnation, position: Position) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(block).ok()?;
        let sound = header.magic == MAGIC
            && header.incarnation == incarnation.0
            && header.position == position.0
            && header.header_checksum == header.own_checksum().0;
        sound.then_some(header)
    }

    pub(crate) fn frame_blocks(&self) -> u64 {
        blocks_for(self.body_bytes.get() as usize)
    }

    /// The body within the whole `frame`, if it is what was written.
    pub(crate) fn body<'a>(&self, frame: &'a [u8]) -> Option<&'a [u8]> {
        let body = frame.get(HEADER_BYTES..HEADER_BYTES + self.body_bytes.get() as usize)?;
        (self.body_checksum == Checksum::of(body).0).then_some(body)
    }

    fn own_checksum(&self) -> Checksum {
        Checksum::of(&self.as_bytes()[..HEADER_BYTES - size_of::<U32>()])
    }
}

pub(crate) fn blocks_for(body_bytes: usize) -> u64 {
    (HEADER_BYTES + body_bytes).div_ceil(BLOCK_BYTES) as u64
}

pub(crate) fn encode(incarnation: Incarnation, position: Position, entries: &[Vec<u8>]) -> Buffer {
    let body_bytes = entries.iter().map(Vec::len).sum();
    let mut frame = Buffer::recycled(blocks_for(body_bytes) as usize * BLOCK_BYTES);
    let mut end = HEADER_BYTES;
    for entry in entries {
        frame[end..end + entry.len()].copy_from_slice(entry);
        end += entry.len();
    }
    frame[end..].fill(0);
    let mut header = Header {
        magic: MAGIC,
        body_bytes: (body_bytes as u32).into(),
        incarnation: incarnation.0.into(),
        position: position.0.into(),
        body_checksum: Checksum::of(&frame[HEADER_BYTES..end]).0.into(),
        header_checksum: 0.into(),
    };
    header.header_checksum = header.own_checksum().0.into();
    frame[..HEADER_BYTES].copy_from_slice(header.as_bytes());
    frame
}
