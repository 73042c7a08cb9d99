//! A connection between two clusters, on which each end calls the other. Whichever has dialled,
//! both have proved their keys by TLS.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::future::zip;
use plait_runtime::{Host, Pending, Stream};
use serde::{Deserialize, Serialize};

use crate::callers::Callers;
use crate::cipher::Encrypted;
use crate::frame::FrameReader;
use crate::outbox::Outbox;
use crate::tls::Identity;
use crate::{Broken, HandshakeError, Key, Message, PublicKey};

/// Of the other end's calls whose replies have yet to be sent. One more closes the connection.
pub(crate) const SERVED_MAX: usize = 1024;

/// What a cluster is known by to others. It derives from the cluster's key, and tells nothing of it.
pub struct Passport(Identity);

impl Passport {
    pub fn of(key: &Key) -> Self {
        Self(Identity::from_seed(key.secret().prove(&[b"passport"])))
    }

    pub fn public(&self) -> PublicKey {
        self.0.public
    }
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    is_reply: bool,
    #[serde(skip)]
    payload: Bytes,
}

impl Message for Envelope {
    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.payload)
    }
}

pub struct Duplex {
    pub peer: PublicKey,
    outbox: Outbox,
    callers: Callers<Bytes>,
    served: Cell<usize>,
}

impl Duplex {
    pub async fn dial(
        stream: Rc<dyn Stream>,
        own: &Passport,
        peer: PublicKey,
    ) -> Result<Rc<Self>, HandshakeError> {
        Self::start(stream, peer.connect(Some(&own.0))?).await
    }

    /// The caller has to decide whether [`peer`](Self::peer) is welcome.
    pub async fn accept(
        stream: Rc<dyn Stream>,
        own: &Passport,
    ) -> Result<Rc<Self>, HandshakeError> {
        Self::start(stream, own.0.accept(true)?).await
    }

    async fn start(
        stream: Rc<dyn Stream>,
        session: rustls::Connection,
    ) -> Result<Rc<Self>, HandshakeError> {
        let stream = Encrypted::start(stream, session).await?;
        let peer = stream.peer_key().ok_or(HandshakeError::NotPlait)?;
        let outbox = Outbox::new(Rc::new(stream));
        Ok(Rc::new(Self { peer, outbox, callers: Callers::new(), served: Cell::new(0) }))
    }

    /// Carries calls both ways until the connection ends. Each of the other end's gets a task.
    pub async fn run(
        self: &Rc<Self>,
        host: &Host,
        answer: impl Fn(Bytes) -> Pending<'static, Bytes>,
    ) {
        let receive = async {
            let mut reader = FrameReader::new(self.outbox.stream());
            while let Ok(frame) = reader.next::<Envelope>().await {
                let Envelope { is_reply, payload } = frame.message;
                if self.is_closed() || !is_reply && self.served.get() >= SERVED_MAX {
                    break;
                } else if is_reply {
                    self.callers.answer(frame.id, payload);
                    continue;
                }
                self.served.update(|count| count + 1);
                let (this, answer) = (Rc::clone(self), answer(payload));
                host.spawn(async move {
                    let payload = answer.await;
                    this.outbox.push(frame.id, Envelope { is_reply: true, payload }, 1);
                });
            }
            self.close();
        };
        zip(self.outbox.drain(|replies| self.served.update(|count| count - replies)), receive)
            .await;
    }

    /// Both the request and its reply are limited to [`PAYLOAD_BYTES_MAX`](crate::PAYLOAD_BYTES_MAX).
    pub async fn call(&self, payload: Bytes) -> Result<Bytes, Broken> {
        self.callers.call(&self.outbox, Envelope { is_reply: false, payload }).await
    }

    pub async fn closed(&self) {
        self.outbox.closed().await;
    }

    pub fn is_closed(&self) -> bool {
        self.outbox.is_closed()
    }

    pub fn close(&self) {
        self.outbox.close();
        self.callers.fail_all();
    }
}
