//! The frames that wait to be sent on one connection. All that are waiting go in one call.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use plait_runtime::{Signal, Stream};

use crate::Message;
use crate::frame::{self, RequestId};

pub(crate) struct Outbox {
    stream: Rc<dyn Stream>,
    waiting: RefCell<Waiting>,
    sending: Cell<Option<u64>>,
    closed: Cell<bool>,
    changed: Signal,
    ended: Signal,
}

#[derive(Default)]
struct Waiting {
    parts: Vec<Bytes>,
    /// Headers and bodies since the last payload.
    head: Vec<u8>,
    frames: usize,
    weight: usize,
}

impl Outbox {
    pub(crate) fn new(stream: Rc<dyn Stream>) -> Self {
        Self {
            stream,
            waiting: RefCell::default(),
            sending: Cell::new(None),
            closed: Cell::new(false),
            changed: Signal::default(),
            ended: Signal::default(),
        }
    }

    pub(crate) fn stream(&self) -> &dyn Stream {
        &*self.stream
    }

    /// Queues a frame. `weight` is reported back once it has been sent.
    pub(crate) fn push(&self, id: RequestId, message: impl Message, weight: usize) {
        let waiting = &mut *self.waiting.borrow_mut();
        let payload = frame::encode(id, message, &mut waiting.head);
        if !payload.is_empty() {
            waiting.parts.extend([std::mem::take(&mut waiting.head).into(), payload]);
        }
        waiting.frames += 1;
        waiting.weight += weight;
        if waiting.frames == 1 {
            self.changed.notify();
        }
    }

    /// Sends until the connection ends, telling `sent` the weight of each lot.
    pub(crate) async fn drain(&self, sent: impl Fn(usize)) {
        for lot in 0.. {
            self.changed.until(|| self.is_closed() || self.waiting.borrow().frames > 0).await;
            let Waiting { mut parts, head, weight, .. } = self.waiting.take();
            parts.push(head.into());
            self.sending.set(Some(lot));
            if self.is_closed() || self.stream.send(parts).await.is_err() {
                return self.close();
            }
            self.sending.set(None);
            sent(weight);
        }
    }

    pub(crate) fn close(&self) {
        if !self.closed.replace(true) {
            self.stream.shut_down();
            self.changed.notify();
            self.ended.notify();
        }
    }

    /// Waits for the connection to end.
    pub(crate) async fn closed(&self) {
        self.ended.until(|| self.is_closed()).await;
    }

    /// The number of the lot that is on its way, if one is.
    pub(crate) fn sending(&self) -> Option<u64> {
        self.sending.get()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.get()
    }
}
