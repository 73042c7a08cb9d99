//! One TLS session, and the stream that it makes of another.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::ops::Range;

use bytes::{Buf, Bytes};
use plait_runtime::{Buffer, Pending, Stream, Turns};

use crate::{HandshakeError, PublicKey};

/// The most that is encrypted before some is sent, or received before some is decrypted.
const LOT_BYTES_MAX: usize = 256 << 10;
const LOT_BYTES_MIN: usize = 4 << 10;

/// Holds no socket, so it can follow its connection to another thread.
pub(crate) struct Cipher {
    session: rustls::Connection,
    /// Received, and not yet given to the session.
    unread: Bytes,
}

impl Cipher {
    fn take_in(&mut self) -> Result<(), rustls::Error> {
        // The session takes nothing once the peer has closed it or has overfilled its buffer.
        match self.session.read_tls(&mut &self.unread[..]) {
            Ok(count @ 1..) => self.unread.advance(count),
            Ok(0) | Err(_) => return Err(rustls::InvalidMessage::MessageTooLarge.into()),
        }
        if self.unread.is_empty() {
            // Gives the buffer back.
            self.unread = Bytes::new();
        }
        self.session.process_new_packets().map(drop)
    }

    /// `None` if more has to be received first, and 0 at the end of the stream.
    fn decrypt(&mut self, into: &mut [u8]) -> io::Result<Option<usize>> {
        let mut filled = 0;
        while filled < into.len() {
            match self.session.reader().read(&mut into[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) if self.unread.is_empty() => return Ok((filled > 0).then_some(filled)),
                Err(_) => self.take_in().map_err(io::Error::other)?,
            }
        }
        Ok(Some(filled))
    }

    fn encrypt(&mut self, plain: &[u8], records: &mut Vec<u8>) -> io::Result<()> {
        self.session.writer().write_all(plain)?;
        self.give_out(records)
    }

    fn give_out(&mut self, records: &mut Vec<u8>) -> io::Result<()> {
        while self.session.wants_write() {
            self.session.write_tls(records)?;
        }
        Ok(())
    }
}

pub(crate) struct Encrypted<S> {
    stream: S,
    cipher: RefCell<Cipher>,
    /// Records have to leave in the order in which they were made.
    sending: Turns,
}

impl<S: Stream> Encrypted<S> {
    /// Runs TLS's own handshake.
    pub(crate) async fn start(
        stream: S,
        mut session: rustls::Connection,
    ) -> Result<Self, HandshakeError> {
        // `send` bounds what is buffered.
        session.set_buffer_limit(None);
        let this = Self::resume(stream, Cipher { session, unread: Bytes::new() });
        loop {
            let mut records = Vec::new();
            this.cipher.borrow_mut().give_out(&mut records)?;
            this.send_records(records).await?;
            if !this.cipher.borrow().session.is_handshaking() {
                return Ok(this);
            }
            if this.cipher.borrow().unread.is_empty() && !this.refill(LOT_BYTES_MIN).await? {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            this.cipher.borrow_mut().take_in()?;
        }
    }

    pub(crate) fn resume(stream: S, cipher: Cipher) -> Self {
        Self { stream, cipher: RefCell::new(cipher), sending: Turns::default() }
    }

    pub(crate) fn peer_key(&self) -> Option<PublicKey> {
        PublicKey::of_peer(&self.cipher.borrow().session)
    }

    pub(crate) fn into_parts(self) -> (S, Cipher) {
        let Cipher { session, unread } = self.cipher.into_inner();
        // A buffer belongs to its thread.
        (self.stream, Cipher { session, unread: Bytes::copy_from_slice(&unread) })
    }

    /// False at the end of the stream.
    async fn refill(&self, wanted_bytes: usize) -> io::Result<bool> {
        let bytes = wanted_bytes.clamp(LOT_BYTES_MIN, LOT_BYTES_MAX);
        let (buffer, count) = self.stream.receive(Buffer::recycled(bytes), 0..bytes).await?;
        self.cipher.borrow_mut().unread = buffer.freeze().slice(..count);
        Ok(count > 0)
    }

    async fn send_records(&self, records: Vec<u8>) -> io::Result<()> {
        if records.is_empty() { Ok(()) } else { self.stream.send(vec![records.into()]).await }
    }
}

impl<S: Stream> Stream for Encrypted<S> {
    fn receive(
        &self,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        Box::pin(async move {
            loop {
                let decrypted = self.cipher.borrow_mut().decrypt(&mut buffer[range.clone()])?;
                match decrypted {
                    Some(count) => return Ok((buffer, count)),
                    // Frames have lengths, so a stream that is cut short deceives nobody.
                    None if !self.refill(range.len()).await? => return Ok((buffer, 0)),
                    None => {}
                }
            }
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        Box::pin(async move {
            let _turn = self.sending.take().await;
            let mut records = Vec::new();
            for piece in parts.iter().flat_map(|part| part.chunks(LOT_BYTES_MAX)) {
                // With room for each record's header and tag.
                records.reserve(piece.len() + piece.len() / 512 + 32);
                self.cipher.borrow_mut().encrypt(piece, &mut records)?;
                if records.len() >= LOT_BYTES_MAX {
                    self.send_records(std::mem::take(&mut records)).await?;
                }
            }
            self.send_records(records).await
        })
    }

    fn shut_down(&self) {
        self.stream.shut_down();
    }

    fn is_local(&self) -> bool {
        self.stream.is_local()
    }
}
