//! The client's end of one connection.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::rc::Rc;

use futures_channel::oneshot;
use plait_runtime::{Host, Stream};

use crate::Message;
use crate::frame::{FrameReader, RequestId};
use crate::outbox::Outbox;

/// The connection ended before the reply came. The request may or may not have taken effect.
#[derive(Debug)]
pub struct Broken;

/// Sees each reply in the order of arrival, before its caller does, and even if that has given up.
pub(crate) type Observer<Reply> = Rc<dyn Fn(&mut Reply)>;

pub struct Connection<Request, Reply> {
    outbox: Outbox,
    issued: Cell<u64>,
    callers: RefCell<BTreeMap<RequestId, oneshot::Sender<Reply>>>,
    requests: PhantomData<fn(Request)>,
}

impl<Request: Message, Reply: Message> Connection<Request, Reply> {
    pub(crate) fn start(
        host: &Host,
        stream: Rc<dyn Stream>,
        observer: Option<Observer<Reply>>,
    ) -> Rc<Self> {
        let connection = Rc::new(Self {
            outbox: Outbox::new(stream),
            issued: Cell::new(0),
            callers: RefCell::default(),
            requests: PhantomData,
        });
        let (sender, receiver) = (Rc::clone(&connection), Rc::clone(&connection));
        host.spawn(async move { sender.outbox.drain(|_| ()).await });
        host.spawn(async move { receiver.deliver_replies(observer).await });
        connection
    }

    pub async fn call(&self, request: Request) -> Result<Reply, Broken> {
        if self.is_closed() {
            return Err(Broken);
        }
        let id = RequestId(self.issued.replace(self.issued.get() + 1));
        let (caller, reply) = oneshot::channel();
        self.callers.borrow_mut().insert(id, caller);
        self.outbox.push(id, request, 0);
        reply.await.map_err(|_| Broken)
    }

    async fn deliver_replies(&self, observer: Option<Observer<Reply>>) {
        let mut reader = FrameReader::new(self.outbox.stream());
        let error = loop {
            let mut frame = match reader.next().await {
                Ok(_) if self.is_closed() => return,
                Ok(frame) => frame,
                Err(error) => break error,
            };
            observer.iter().for_each(|observe| observe(&mut frame.message));
            if let Some(caller) = self.callers.borrow_mut().remove(&frame.id) {
                // The caller may have given up.
                let _ = caller.send(frame.message);
            }
        };
        tracing::debug!(%error, "a connection ended");
        self.close();
    }
}

impl<Request, Reply> Connection<Request, Reply> {
    /// Waits for the connection to end.
    pub async fn closed(&self) {
        self.outbox.closed().await;
    }

    pub fn is_closed(&self) -> bool {
        self.outbox.is_closed()
    }

    pub fn close(&self) {
        self.outbox.close();
        self.callers.take();
    }
}
