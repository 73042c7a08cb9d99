//! The calls on one connection that wait for their replies.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use futures_channel::oneshot;

use crate::frame::RequestId;
use crate::outbox::Outbox;
use crate::{Broken, Message};

pub(crate) struct Callers<Reply> {
    issued: Cell<u64>,
    waiting: RefCell<BTreeMap<RequestId, oneshot::Sender<Reply>>>,
}

impl<Reply> Callers<Reply> {
    pub(crate) fn new() -> Self {
        Self { issued: Cell::new(0), waiting: RefCell::default() }
    }

    pub(crate) async fn call(
        &self,
        outbox: &Outbox,
        request: impl Message,
    ) -> Result<Reply, Broken> {
        if outbox.is_closed() {
            return Err(Broken);
        }
        let id = RequestId(self.issued.replace(self.issued.get() + 1));
        let (caller, reply) = oneshot::channel();
        self.waiting.borrow_mut().insert(id, caller);
        outbox.push(id, request, 0);
        reply.await.map_err(|_| Broken)
    }

    pub(crate) fn answer(&self, id: RequestId, reply: Reply) {
        if let Some(caller) = self.waiting.borrow_mut().remove(&id) {
            // The caller may have given up.
            let _ = caller.send(reply);
        }
    }

    pub(crate) fn fail_all(&self) {
        self.waiting.take();
    }
}
