//! The replies to the latest calls that have changed something, for clients that send one again.

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use hashlink::LruCache;
use plait_model::{TAG_TIME, Tag};
use plait_runtime::Signal;

use crate::rpc::Results;

/// Far more than can be under way at once, so none is dropped before it has ended.
const REPLIES_MAX: usize = 32_768;

pub(crate) struct Repeats(RefCell<LruCache<Tag, Rc<Slot>>>);

struct Slot {
    asked: Instant,
    results: OnceCell<Results>,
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
        call: impl Future<Output = Results>,
    ) -> Results {
        let counts = |slot: &Rc<Slot>| slot.results.get().is_none() || now < slot.asked + TAG_TIME;
        let twin = self.0.borrow().peek(&tag).cloned().filter(counts);
        if let Some(twin) = twin {
            return twin.filled.wait_for(|| twin.results.get().cloned()).await;
        }
        let slot =
            Rc::new(Slot { asked: now, results: OnceCell::new(), filled: Signal::default() });
        self.0.borrow_mut().insert(tag, Rc::clone(&slot));
        let results = call.await;
        slot.results.get_or_init(|| results.clone());
        slot.filled.notify();
        results
    }

    /// For a call whose reply asks for it to be sent again.
    pub(crate) fn forget(&self, tag: Tag) {
        self.0.borrow_mut().remove(&tag);
    }
}
