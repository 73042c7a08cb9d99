//! Records on a stream (RFC 5531, section 11): fragments, each after a word that has its length and
//! says whether it is the last.

use std::ops::Range;

use bytes::Bytes;
use plait_runtime::{ALIGNMENT_BYTES, Buffer, Stream};

use crate::wire::TRANSFER_BYTES_MAX;
use crate::xdr::Decoder;

pub(crate) const RECORD_BYTES_MAX: usize = TRANSFER_BYTES_MAX as usize + 4096;
/// Enough for any call but a write.
pub(crate) const SMALL_BYTES_MAX: usize = 16 << 10;
pub(crate) const LAST: u32 = 1 << 31;
const FRAGMENTS_MAX: usize = 1024;
const WINDOW_BYTES: usize = 2 * SMALL_BYTES_MAX;

/// The stream has ended, or has broken a limit.
pub(crate) struct Ended;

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

pub(crate) struct RecordReader<'a> {
    stream: &'a dyn Stream,
    window: Buffer,
    unread: Range<usize>,
}

impl<'a> RecordReader<'a> {
    pub(crate) fn new(stream: &'a dyn Stream) -> Self {
        Self { stream, window: Buffer::recycled(WINDOW_BYTES), unread: 0..0 }
    }

    pub(crate) async fn mark(&mut self) -> Result<Mark, Ended> {
        let word = u32::from_be_bytes(*self.in_window(4).await?.first_chunk().ok_or(Ended)?);
        let mark = Mark { bytes: (word & !LAST) as usize, is_last: word & LAST != 0 };
        if mark.bytes <= RECORD_BYTES_MAX { Ok(mark) } else { Err(Ended) }
    }

    pub(crate) async fn record(&mut self, mut mark: Mark) -> Result<Decoder, Ended> {
        if mark.is_last {
            // If this writes whole pages, the second part is just those.
            let pages = if mark.bytes > SMALL_BYTES_MAX { mark.bytes / ALIGNMENT_BYTES } else { 0 };
            let head = self.take(mark.bytes - pages * ALIGNMENT_BYTES).await?;
            return Ok(Decoder { head, tail: self.take(pages * ALIGNMENT_BYTES).await? });
        }
        let mut record = Vec::new();
        for _ in 0..FRAGMENTS_MAX {
            if record.len() + mark.bytes > RECORD_BYTES_MAX {
                break;
            }
            record.extend_from_slice(&self.take(mark.bytes).await?);
            if mark.is_last {
                return Ok(Decoder::of(record.into()));
            }
            mark = self.mark().await?;
        }
        Err(Ended)
    }

    async fn take(&mut self, count: usize) -> Result<Bytes, Ended> {
        if count <= SMALL_BYTES_MAX {
            return self.in_window(count).await.map(Bytes::copy_from_slice);
        }
        let (mut buffer, mut filled) = (Buffer::recycled(count), self.unread.len().min(count));
        buffer[..filled].copy_from_slice(self.in_window(filled).await?);
        while filled < count {
            (buffer, filled) = self.receive(buffer, filled).await?;
        }
        Ok(buffer.freeze())
    }

    async fn in_window(&mut self, count: usize) -> Result<&[u8], Ended> {
        while self.unread.len() < count {
            let (mut window, filled) = (std::mem::take(&mut self.window), self.unread.len());
            window.copy_within(self.unread.clone(), 0);
            self.unread.start = 0;
            (self.window, self.unread.end) = self.receive(window, filled).await?;
        }
        self.unread.start += count;
        Ok(&self.window[self.unread.start - count..self.unread.start])
    }

    /// Says how much of the buffer is filled after that.
    async fn receive(&self, buffer: Buffer, filled: usize) -> Result<(Buffer, usize), Ended> {
        let rest = filled..buffer.len();
        match self.stream.receive(buffer, rest).await {
            Ok((buffer, received @ 1..)) => Ok((buffer, filled + received)),
            _ => Err(Ended),
        }
    }
}
