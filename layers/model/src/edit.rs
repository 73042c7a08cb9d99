//! Changes to one inode. A client makes them only under an exclusive lease.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Blocks, Edition, FILE_BYTES_MAX, FsError, HEAD_BYTES, Inode, Mode, Piece, Timestamp, XattrMode,
    extras,
};

const CAPABILITIES: &[u8] = b"security.capability";

/// Each range of bytes is one [`Piece`]. For a stripe, the client has changed the object already.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Attributes(AttributeChanges),
    /// No value removes the attribute.
    Xattr {
        name: Bytes,
        value: Option<Bytes>,
        mode: XattrMode,
    },
    /// `head` is the data, if the piece is the head's.
    Write {
        bytes: Range<u64>,
        head: Bytes,
    },
    Punch(Range<u64>),
    /// A whole stripe has been replaced by a clone.
    Cloned {
        bytes: Range<u64>,
        written: Box<Blocks>,
    },
    /// The client stops being the writer. `complete` says that it published all that it wrote.
    EndWrite {
        complete: bool,
    },
    /// So many bytes of this edition of a foreign file have been written to it. Any other edition
    /// is left alone.
    Cached(Edition, u64),
}

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttributeChanges {
    pub mode: Option<Mode>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SetTime {
    Now,
    To(Timestamp),
}

impl Edit {
    /// Does all but what concerns the block map. After an error `inode` must be thrown away.
    pub fn apply(&self, inode: &mut Inode, now: Timestamp) -> Result<(), FsError> {
        let changed = inode.changed;
        match self {
            Self::Attributes(changes) => changes.apply(inode, now)?,
            Self::Xattr { name, value, mode } => {
                extras::set_xattr(inode, name, value.as_ref(), *mode)?
            }
            Self::Write { bytes, head } => {
                let piece = touch(inode, bytes, now)?;
                if head.len() != piece.stripe.map_or(piece.length(), |_| 0) {
                    return Err(FsError::Invalid);
                }
                inode.file_mut()?.head_blocks |= head_bits(Blocks::touched_by(bytes));
                if inode.foreign.is_none() {
                    inode.size = inode.size.max(bytes.end);
                }
            }
            Self::Punch(bytes) => {
                touch(inode, bytes, now)?;
                inode.file_mut()?.head_blocks &= !head_bits(Blocks::covered_by(bytes));
            }
            Self::Cloned { bytes, .. } => {
                touch(inode, bytes, now)?.stripe.ok_or(FsError::Invalid)?;
                inode.size = inode.size.max(bytes.end);
            }
            Self::EndWrite { .. } => return inode.file().map(drop),
            &Self::Cached(edition, bytes) => {
                let foreign = inode.foreign.as_mut().filter(|foreign| foreign.edition == edition);
                foreign.ok_or(FsError::Stale)?.cached_bytes = bytes.min(inode.size);
            }
        }
        inode.changed = if inode.foreign.is_some() { changed } else { now };
        Ok(())
    }
}

/// What any change of a file's contents does. One to a foreign file only fills its cache.
fn touch(inode: &mut Inode, bytes: &Range<u64>, now: Timestamp) -> Result<Piece, FsError> {
    inode.file()?;
    if let Some(foreign) = inode.foreign {
        let end = inode.size.next_multiple_of(crate::BLOCK_BYTES);
        let is_uncached = foreign.cached_bytes <= bytes.start && bytes.end <= end;
        return if is_uncached { Piece::exactly(bytes) } else { Err(FsError::Stale) };
    }
    inode.modified = now;
    if inode.extras.get(CAPABILITIES)?.is_some() {
        inode.extras.set(CAPABILITIES, None)?;
    }
    Piece::exactly(bytes)
}

fn head_bits(blocks: Range<u64>) -> u16 {
    (blocks.start..blocks.end.min(u16::BITS.into())).map(|block| 1 << block).sum()
}

impl AttributeChanges {
    fn apply(&self, inode: &mut Inode, now: Timestamp) -> Result<(), FsError> {
        if let Some(size) = self.size {
            let file = inode.file_mut()?;
            if size > FILE_BYTES_MAX {
                return Err(FsError::TooLarge);
            }
            file.head_blocks &= !head_bits(Blocks::covered_by(&(size..HEAD_BYTES)));
            file.blurred &= size > HEAD_BYTES;
            (inode.size, inode.modified) = (size, now);
        }
        if let Some(mode) = self.mode {
            extras::set_mode(inode, mode)?;
        }
        inode.owner.user = self.user.unwrap_or(inode.owner.user);
        inode.owner.group = self.group.unwrap_or(inode.owner.group);
        for (change, time) in
            [(self.accessed, &mut inode.accessed), (self.modified, &mut inode.modified)]
        {
            match change {
                None => {}
                Some(SetTime::Now) => *time = now,
                Some(SetTime::To(given)) => *time = given.checked()?,
            }
        }
        Ok(())
    }
}
