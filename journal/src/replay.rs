//! Reading the log back after a stop or a crash.
//!
//! Frames are read in order from the tail until one is not sound. The rest of the ring is then
//! searched for the header of a later frame of the same incarnation:
//!
//! | This frame           | A later header | Meaning                       | Outcome        |
//! |----------------------|----------------|-------------------------------|----------------|
//! | sound                |                | committed                     | its records    |
//! | sound, not decodable |                | written by other software     | `Undecodable`  |
//! | absent or unsound    | none           | never acknowledged: torn tail | the log's end  |
//! | absent or unsound    | found          | was durable, and is lost      | `Damaged`      |
//! | unreadable           |                | unknown                       | `Disk`         |
//!
//! An unreadable block past the log's end is passed over. The log will write it before it reads it.

use plait_blockdev::{BLOCK_BYTES, Disk, DiskError, Durability};
use plait_runtime::Buffer;

use crate::frame::Header;
use crate::{Incarnation, Position, Record, Region, record};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error("the journal is damaged at position {}, before an acknowledged frame at {}", at.0, later.0)]
    Damaged { at: Position, later: Position },
    #[error("the journal holds records of an unknown kind at position {}", .0.0)]
    Undecodable(Position),
}

pub struct Replay<'a> {
    disk: &'a dyn Disk,
    region: Region,
    incarnation: Incarnation,
    next: Position,
    /// One lap past the tail: nothing can have been written here or beyond.
    limit: Position,
    /// What was last read from the disk, and where it starts.
    window: (Position, Vec<u8>),
    /// The end of a window that could not be read. Up to there, no more is read than is needed.
    wary_until: Position,
}

impl<'a> Replay<'a> {
    pub fn new(
        disk: &'a dyn Disk,
        region: Region,
        incarnation: Incarnation,
        tail: Position,
    ) -> Self {
        let limit = tail.plus(region.blocks());
        Self {
            disk,
            region,
            incarnation,
            next: tail,
            limit,
            window: (tail, Vec::new()),
            wary_until: tail,
        }
    }

    /// Where the frames read so far end.
    pub fn position(&self) -> Position {
        self.next
    }

    /// The records of the next frame, or `None` at the end of the log.
    pub async fn next_frame(&mut self) -> Result<Option<Vec<Record>>, ReplayError> {
        let at = self.next;
        if let Some(header) = self.header_at(at).await?
            && let Some(body) = header.body(self.read(at, header.frame_blocks()).await?)
        {
            let records = record::decode(body).ok_or(ReplayError::Undecodable(at))?;
            self.next = at.plus(header.frame_blocks());
            return Ok(Some(records));
        }
        for later in (at.0 + 1..self.limit.0).map(Position) {
            if let Ok(Some(_)) = self.header_at(later).await {
                return Err(ReplayError::Damaged { at, later });
            }
        }
        Ok(None)
    }

    /// Erases what has been taken for a torn frame, and returns the log's end. If it was only
    /// misread, a later replay would otherwise go on from here.
    pub async fn seal(self) -> Result<Position, DiskError> {
        // A full ring has the tail's frame there.
        for run in self.region.runs(self.next, u64::from(self.next < self.limit)) {
            let zeros = Buffer::zeroed(BLOCK_BYTES).freeze();
            self.disk.write(run.start, zeros, Durability::Flushed).await?;
        }
        Ok(self.next)
    }

    async fn header_at(&mut self, position: Position) -> Result<Option<Header>, DiskError> {
        let (incarnation, blocks_max) = (self.incarnation, self.region.frame_blocks_max());
        let header = Header::find(self.read(position, 1).await?, incarnation, position);
        Ok(header.filter(|header| header.frame_blocks() <= blocks_max))
    }

    async fn read(&mut self, position: Position, blocks: u64) -> Result<&[u8], DiskError> {
        let (start, bytes) = &self.window;
        if position < *start
            || position.plus(blocks) > start.plus((bytes.len() / BLOCK_BYTES) as u64)
        {
            let ahead = self.region.frame_blocks_max();
            if position >= self.wary_until && self.fill(position, ahead).await.is_err() {
                self.wary_until = position.plus(ahead);
            }
            if position < self.wary_until {
                self.fill(position, blocks).await?;
            }
        }
        let (start, bytes) = &self.window;
        Ok(&bytes[(position.0 - start.0) as usize * BLOCK_BYTES..][..blocks as usize * BLOCK_BYTES])
    }

    async fn fill(&mut self, position: Position, blocks: u64) -> Result<(), DiskError> {
        let (start, bytes) = &mut self.window;
        *start = position;
        bytes.clear();
        for run in self.region.runs(position, blocks) {
            bytes.extend_from_slice(&self.disk.read(run).await?);
        }
        Ok(())
    }
}
