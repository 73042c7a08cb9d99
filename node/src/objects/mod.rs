//! Plans for changing objects. No block is changed in place: new contents get a new block.
//!
//! An object is its size and its extents. A block in no extent reads as zeros, and so do the bytes
//! of the last block that lie past the size.

mod extent;
pub(crate) mod shares;

use std::ops::Range;

use bytes::Bytes;
use plait_blockdev::{BLOCK_BYTES, Run, block_checksum};
use plait_journal::Record;
use plait_netproto::node::limits::OBJECT_BYTES_MAX;
use plait_netproto::node::{Generation, NodeError, ObjectId, Stamp};
use plait_runtime::Checksum;

use extent::EXTENT_BLOCKS_MAX;
pub(crate) use extent::Extent;

use crate::draft::{Draft, Setback};
use crate::keys;

pub(crate) const BLOCK: u64 = BLOCK_BYTES as u64;
pub(crate) const ALL_BLOCKS: Range<u64> = 0..OBJECT_BYTES_MAX / BLOCK;

/// The checksum of a block whose bytes are not known.
pub(crate) const SPOILT: Checksum = Checksum(0x5b01_17b1);

pub(crate) fn size_of(draft: &Draft<'_>, object: ObjectId) -> Result<Option<u64>, Setback> {
    draft.get_number(&keys::object(draft.group, object))
}

/// One object, open for change within a draft.
pub(crate) struct Edit<'d, 'a> {
    pub draft: &'d mut Draft<'a>,
    pub object: ObjectId,
    pub generation: Generation,
    pub stamp: Stamp,
}

impl Edit<'_, '_> {
    /// Writes `data` through the journal.
    pub(crate) fn write(&mut self, offset: u64, data: &Bytes) -> Result<(), Setback> {
        if data.is_empty() {
            return self.extend_to(0);
        }
        let end = offset + data.len() as u64;
        let mut blocks = Vec::new();
        for block in offset / BLOCK..end.div_ceil(BLOCK) {
            let (from, to) = (offset.max(block * BLOCK), end.min((block + 1) * BLOCK));
            let piece = data.slice((from - offset) as usize..(to - offset) as usize);
            blocks.push(if piece.len() == BLOCK_BYTES {
                (piece, self.stamp)
            } else {
                let own = self.stamp;
                let hole = || (vec![0; BLOCK_BYTES], own);
                let (mut merged, stamp) = self.open_block(block)?.unwrap_or_else(hole);
                merged[(from % BLOCK) as usize..][..piece.len()].copy_from_slice(&piece);
                (trimmed(merged), stamp)
            });
        }
        let mut first = offset / BLOCK;
        for alike in blocks.chunk_by(|a, b| a.1 == b.1) {
            let contents = alike.iter().map(|(contents, _)| contents.clone()).collect();
            self.journal_blocks(first, contents, alike[0].1)?;
            first += alike.len() as u64;
        }
        self.extend_to(end)
    }

    /// Makes blocks that are on the device already part of the object, from block `first` on.
    pub(crate) fn attach(
        &mut self,
        mut first: u64,
        runs: &[Run],
        mut checksums: &[Checksum],
        stamp: Stamp,
    ) -> Result<(), Setback> {
        self.detach(first..first + checksums.len() as u64)?;
        for &run in runs {
            self.draft.record(Record::Allocate(run));
            for Run { start, blocks } in run.chunks(EXTENT_BLOCKS_MAX) {
                let own;
                (own, checksums) = checksums.split_at(blocks as usize);
                Extent {
                    first,
                    start,
                    generation: self.generation,
                    stamp,
                    shared: false,
                    checksums: own.to_vec(),
                }
                .save(self.draft, self.object);
                first += own.len() as u64;
            }
        }
        Ok(())
    }

    pub(crate) fn extend_to(&mut self, end: u64) -> Result<(), Setback> {
        if size_of(self.draft, self.object)?.is_none_or(|size| size < end) {
            self.set_size(end);
        }
        Ok(())
    }

    pub(crate) fn truncate(&mut self, size: u64) -> Result<(), Setback> {
        if size_of(self.draft, self.object)?.is_some_and(|old| size < old) {
            self.punch(size..OBJECT_BYTES_MAX)?;
        }
        self.set_size(size);
        Ok(())
    }

    pub(crate) fn punch(&mut self, bytes: Range<u64>) -> Result<(), Setback> {
        let whole = bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK;
        let head_end = bytes.end.min(whole.start * BLOCK);
        self.zero_within_block(bytes.start..head_end)?;
        self.zero_within_block(head_end.max(whole.end * BLOCK)..bytes.end)?;
        self.detach(whole)
    }

    pub(crate) fn remove(&mut self) -> Result<(), Setback> {
        if size_of(self.draft, self.object)?.is_some() {
            self.detach(ALL_BLOCKS)?;
            self.draft.delete(keys::object(self.draft.group, self.object));
        }
        Ok(())
    }

    pub(crate) fn clone_from(&mut self, source: ObjectId) -> Result<(), Setback> {
        let size = size_of(self.draft, source)?.ok_or(NodeError::NoSuchObject)?;
        if source == self.object {
            return Ok(());
        }
        self.detach(ALL_BLOCKS)?;
        for mut extent in Extent::overlapping(self.draft, source, ALL_BLOCKS)? {
            if !std::mem::replace(&mut extent.shared, true) {
                extent.save(self.draft, source);
            }
            extent.save(self.draft, self.object);
            shares::add_reference(self.draft, extent.run())?;
        }
        self.set_size(size);
        Ok(())
    }

    /// Marks those of `blocks` that exist as this edit's, and leaves their contents.
    pub(crate) fn restamp(&mut self, blocks: Range<u64>) -> Result<(), Setback> {
        for extent in Extent::overlapping(self.draft, self.object, blocks.clone())? {
            let Self { generation, stamp, .. } = *self;
            Extent { generation, stamp, ..self.cut_out(&extent, &blocks) }
                .save(self.draft, self.object);
        }
        Ok(())
    }

    /// Points a block at space that has not been written.
    pub(crate) fn spoil(&mut self, block: u64) -> Result<(), Setback> {
        let runs = self.draft.allocate(1)?;
        self.attach(block, &runs, &[SPOILT], self.stamp)?;
        self.extend_to(block * BLOCK + 1)
    }

    fn set_size(&mut self, size: u64) {
        self.draft.put_number(keys::object(self.draft.group, self.object), size);
    }

    /// A block that is to be changed in part, and its stamp after that, which depends on both.
    fn open_block(&mut self, block: u64) -> Result<Option<(Vec<u8>, Stamp)>, Setback> {
        let extents = Extent::overlapping(self.draft, self.object, block..block + 1)?;
        let Some(extent) = extents.first() else { return Ok(None) };
        let Some((_, ptr)) = extent.pointers(block..block + 1).next() else { return Ok(None) };
        let mut contents = self.draft.block(ptr).to_vec();
        contents.resize(BLOCK_BYTES, 0);
        Ok(Some((contents, extent.stamp.and(self.stamp.0))))
    }

    fn zero_within_block(&mut self, bytes: Range<u64>) -> Result<(), Setback> {
        if !bytes.is_empty()
            && let Some((mut contents, stamp)) = self.open_block(bytes.start / BLOCK)?
        {
            contents[(bytes.start % BLOCK) as usize..][..(bytes.end - bytes.start) as usize]
                .fill(0);
            self.journal_blocks(bytes.start / BLOCK, vec![trimmed(contents)], stamp)?;
        }
        Ok(())
    }

    pub(crate) fn journal_blocks(
        &mut self,
        first: u64,
        contents: Vec<Bytes>,
        stamp: Stamp,
    ) -> Result<(), Setback> {
        let runs = self.draft.allocate(contents.len() as u64)?;
        let checksums: Vec<_> = contents.iter().map(|prefix| block_checksum(prefix)).collect();
        self.attach(first, &runs, &checksums, stamp)?;
        for (addr, prefix) in runs.into_iter().flat_map(Run::addrs).zip(contents) {
            self.draft.record(Record::Block { addr, prefix });
        }
        Ok(())
    }

    /// Leaves of an extent what lies outside `blocks`, and returns the rest.
    fn cut_out(&mut self, extent: &Extent, blocks: &Range<u64>) -> Extent {
        extent.delete(self.draft, self.object);
        let sides = [0..blocks.start, blocks.end..u64::MAX];
        for kept in sides.into_iter().filter_map(|side| extent.part(side)) {
            kept.save(self.draft, self.object);
        }
        extent.part(blocks.clone()).expect("the extent overlaps these blocks")
    }

    fn detach(&mut self, blocks: Range<u64>) -> Result<(), Setback> {
        for extent in Extent::overlapping(self.draft, self.object, blocks.clone())? {
            let run = self.cut_out(&extent, &blocks).run();
            if extent.shared {
                shares::drop_reference(self.draft, run)?;
            } else {
                self.draft.record(Record::Release(run));
            }
        }
        Ok(())
    }
}

/// A block without its trailing zeros, in no more memory than that takes: the journal bounds the
/// bytes that wait in memory only by their number.
fn trimmed(block: Vec<u8>) -> Bytes {
    Bytes::copy_from_slice(
        &block[..block.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)],
    )
}
