//! How fast a checkpoint writes.
//!
//! Each flush of the journal also waits for what a checkpoint has put in the device's cache. So a
//! checkpoint spreads its writes over the time that it has, and hurries only if it falls behind.

use std::time::Duration;

/// The share of the room that was left at its start within which a checkpoint means to finish.
const ROOM_SHARE: f64 = 0.75;

/// Write so many blocks, and then rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stride {
    pub blocks: usize,
    pub rest: Duration,
}

impl Stride {
    const STROLL: Self = Self { blocks: 8, rest: Duration::from_micros(200) };
    const WALK: Self = Self { blocks: 32, rest: Duration::ZERO };
    pub(crate) const RUN: Self = Self { blocks: 128, rest: Duration::ZERO };
}

/// How near calls are to having to wait, each from 0 to 1.
#[derive(Clone, Copy)]
pub(crate) struct Pressure {
    pub journal: f64,
    pub dirty_pages: f64,
}

pub(crate) struct Pace {
    blocks: usize,
    written: usize,
    journal_at_start: f64,
}

impl Pace {
    pub(crate) fn new(blocks: usize, at_start: Pressure) -> Self {
        Self { blocks, written: 0, journal_at_start: at_start.journal }
    }

    pub(crate) fn advance(&mut self, blocks: usize) {
        self.written += blocks;
    }

    pub(crate) fn stride(&self, now: Pressure) -> Stride {
        let journal = (now.journal - self.journal_at_start) / (1.0 - self.journal_at_start);
        let (used, done) = (journal.max(now.dirty_pages), self.written as f64 / self.blocks as f64);
        if self.journal_at_start > ROOM_SHARE || used > ROOM_SHARE {
            Stride::RUN
        } else if used > done * ROOM_SHARE {
            Stride::WALK
        } else {
            Stride::STROLL
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_hurries_as_far_as_it_is_behind() {
        let rows = [
            (0.5, 50, 0.6, 0.1, Stride::STROLL),
            (0.5, 50, 0.8, 0.1, Stride::WALK),
            (0.5, 50, 0.6, 0.5, Stride::WALK),
            (0.5, 99, 0.9, 0.0, Stride::RUN),
            (0.1, 99, 0.1, 0.8, Stride::RUN),
            (1.0, 0, 1.0, 0.0, Stride::RUN),
        ];
        for (at_start, written, journal, dirty_pages, stride) in rows {
            let mut pace = Pace::new(100, Pressure { journal: at_start, dirty_pages: 0.0 });
            pace.advance(written);
            assert_eq!(pace.stride(Pressure { journal, dirty_pages }), stride);
        }
    }
}
