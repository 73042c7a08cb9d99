//! The client's end of one connection.

use std::marker::PhantomData;
use std::rc::Rc;

use plait_runtime::{Host, Stream};

use crate::Message;
use crate::callers::Callers;
use crate::frame::FrameReader;
use crate::outbox::Outbox;

/// The connection ended before the reply came. The request may or may not have taken effect.
#[derive(Debug)]
pub struct Broken;

/// Sees each reply in the order of arrival, before its caller does, and even if that has given up.
pub(crate) type Observer<Reply> = Rc<dyn Fn(&mut Reply)>;

pub struct Connection<Request, Reply> {
    outbox: Outbox,
    callers: Callers<Reply>,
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
            callers: Callers::new(),
            requests: PhantomData,
        });
        let (sender, receiver) = (Rc::clone(&connection), Rc::clone(&connection));
        host.spawn(async move { sender.outbox.drain(|_| ()).await });
        host.spawn(async move { receiver.deliver_replies(observer).await });
        connection
    }

    pub async fn call(&self, request: Request) -> Result<Reply, Broken> {
        self.callers.call(&self.outbox, request).await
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
            self.callers.answer(frame.id, frame.message);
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
        self.callers.fail_all();
    }
}
