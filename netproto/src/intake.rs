//! Takes runs of bytes from a stream. Small ones are received many at a time, through a window.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use plait_runtime::{Buffer, Stream};

#[derive(Debug, thiserror::Error)]
pub enum Shortfall {
    #[error("the stream has ended")]
    Ended,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// After an error or a cancellation it is of no more use.
pub struct Intake<'a> {
    stream: &'a dyn Stream,
    window: Buffer,
    /// The part of the window that has been received and not yet used.
    unread: Range<usize>,
}

impl<'a> Intake<'a> {
    pub fn new(stream: &'a dyn Stream, window_bytes: usize) -> Self {
        Self { stream, window: Buffer::recycled(window_bytes), unread: 0..0 }
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.unread.is_empty()
    }

    /// More than half a window goes straight into aligned memory of its own.
    pub async fn take(&mut self, count: usize) -> Result<Bytes, Shortfall> {
        if count == 0 {
            return Ok(Bytes::new());
        }
        if count > self.window.len() / 2 {
            let mut buffer = Buffer::recycled(count);
            let ready = self.unread.len().min(count);
            buffer[..ready].copy_from_slice(&self.window[self.unread.start..][..ready]);
            self.unread.start += ready;
            return Ok(fill(self.stream, buffer, ready).await?.freeze());
        }
        self.in_window(count).await.map(Bytes::copy_from_slice)
    }

    /// The next `count` bytes, which have to fit the window.
    pub async fn in_window(&mut self, count: usize) -> Result<&[u8], Shortfall> {
        while self.unread.len() < count {
            self.window.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            let window = std::mem::take(&mut self.window);
            let (rest, received);
            rest = self.unread.end..window.len();
            (self.window, received) = self.stream.receive(window, rest).await?;
            if received == 0 {
                return Err(Shortfall::Ended);
            }
            self.unread.end += received;
        }
        self.unread.start += count;
        Ok(&self.window[self.unread.start - count..self.unread.start])
    }
}

/// Receives exactly the rest of `buffer`.
pub(crate) async fn fill(
    stream: &dyn Stream,
    mut buffer: Buffer,
    mut filled: usize,
) -> io::Result<Buffer> {
    while filled < buffer.len() {
        let (rest, received);
        rest = filled..buffer.len();
        (buffer, received) = stream.receive(buffer, rest).await?;
        if received == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        filled += received;
    }
    Ok(buffer)
}
