//! The replies to the latest calls that have changed something, for clients that send one again.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use hashlink::LruCache;
use plait_model::{TAG_TIME, Tag};
use plait_runtime::Signal;

use crate::rpc::Results;
use crate::status::Status;

/// Far more than can be under way at once, so none is dropped before it has ended.
const REPLIES_MAX: usize = 32_768;

pub(crate) struct Repeats(RefCell<LruCache<Tag, Rc<Slot>>>);

struct Slot {
    asked: Instant,
    outcome: OnceCell<Result<Results, Status>>,
    filled: Signal,
}

impl Repeats {
    pub(crate) fn new() -> Self {
        Self(RefCell::new(LruCache::new(REPLIES_MAX)))
    }

    /// Runs `call` unless its twin has been or is being run. The caller must not give up on it.
    pub(crate) async fn once(
        &self,
        tag: Tag,
        now: Instant,
        call: impl Future<Output = Result<Results, Status>>,
    ) -> Result<Results, Status> {
        let counts = |slot: &Rc<Slot>| match slot.outcome.get() {
            None => true,
            Some(Err(Status::Later)) => false,
            Some(_) => now < slot.asked + TAG_TIME,
        };
        let twin = || self.0.borrow().peek(&tag).cloned().filter(counts);
        while let Some(twin) = twin() {
            match twin.filled.wait_for(|| twin.outcome.get().cloned()).await {
                Err(Status::Later) => {}
                outcome => return outcome,
            }
        }
        let slot =
            Rc::new(Slot { asked: now, outcome: OnceCell::new(), filled: Signal::default() });
        self.0.borrow_mut().insert(tag, Rc::clone(&slot));
        let outcome = call.await;
        slot.outcome.get_or_init(|| outcome.clone());
        slot.filled.notify();
        outcome
    }
}
