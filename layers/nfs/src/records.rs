//! Records on a stream (RFC 5531, section 11): fragments, each after a word that has its length and
//! says whether it is the last.

use plait_netproto::intake::{Intake, Shortfall};
use plait_runtime::{ALIGNMENT_BYTES, Stream};

use crate::wire::TRANSFER_BYTES_MAX;
use crate::xdr::Decoder;

pub(crate) const RECORD_BYTES_MAX: usize = TRANSFER_BYTES_MAX as usize + 4096;
/// Enough for any call but a write.
pub(crate) const SMALL_BYTES_MAX: usize = 16 << 10;
pub(crate) const LAST: u32 = 1 << 31;
const FRAGMENTS_MAX: usize = 1024;

/// The stream has ended, or has broken a limit.
pub(crate) struct Ended;

impl From<Shortfall> for Ended {
    fn from(_: Shortfall) -> Self {
        Self
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Mark {
    bytes: usize,
    is_last: bool,
}

impl Mark {
    /// Of the record that this starts.
    pub(crate) fn record_bytes_max(self) -> usize {
        if self.is_last { self.bytes } else { RECORD_BYTES_MAX }
    }
}

pub(crate) struct RecordReader<'a>(Intake<'a>);

impl<'a> RecordReader<'a> {
    pub(crate) fn new(stream: &'a dyn Stream) -> Self {
        Self(Intake::new(stream, 2 * SMALL_BYTES_MAX))
    }

    pub(crate) async fn mark(&mut self) -> Result<Mark, Ended> {
        let word = u32::from_be_bytes(*self.0.in_window(4).await?.first_chunk().ok_or(Ended)?);
        let mark = Mark { bytes: (word & !LAST) as usize, is_last: word & LAST != 0 };
        if mark.bytes <= RECORD_BYTES_MAX { Ok(mark) } else { Err(Ended) }
    }

    pub(crate) async fn record(&mut self, mut mark: Mark) -> Result<Decoder, Ended> {
        if mark.is_last {
            // If this writes whole pages, the second part is just those.
            let pages = if mark.bytes > SMALL_BYTES_MAX { mark.bytes / ALIGNMENT_BYTES } else { 0 };
            let head = self.0.take(mark.bytes - pages * ALIGNMENT_BYTES).await?;
            return Ok(Decoder { head, tail: self.0.take(pages * ALIGNMENT_BYTES).await? });
        }
        let mut record = Vec::new();
        for _ in 0..FRAGMENTS_MAX {
            if record.len() + mark.bytes > RECORD_BYTES_MAX {
                break;
            }
            record.extend_from_slice(&self.0.take(mark.bytes).await?);
            if mark.is_last {
                return Ok(Decoder::of(record.into()));
            }
            mark = self.mark().await?;
        }
        Err(Ended)
    }
}
