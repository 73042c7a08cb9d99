//! The replies to the latest calls that have changed something, for clients that send one again.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Instant;

use hashlink::LruCache;
use plait_model::{CallDigest, Tag};
use plait_runtime::Signal;

use crate::rpc::Results;
use crate::status::Status;

const REPLIES_MAX: usize = 32_768;

pub(crate) struct Repeats {
    running: RefCell<BTreeSet<CallDigest>>,
    ended: Signal,
    replies: RefCell<LruCache<CallDigest, Reply>>,
}

struct Reply {
    tag: Tag,
    asked: Instant,
    outcome: Result<Results, Status>,
}

impl Repeats {
    pub(crate) fn new() -> Self {
        let (running, ended) = Default::default();
        Self { running, ended, replies: RefCell::new(LruCache::new(REPLIES_MAX)) }
    }

    /// Runs `call` unless its twin has been or is being run. The caller must not give up on it.
    pub(crate) async fn once(
        &self,
        tag: Tag,
        now: Instant,
        call: impl Future<Output = Result<Results, Status>>,
    ) -> Result<Results, Status> {
        self.ended.until(|| !self.running.borrow().contains(&tag.call)).await;
        if let Some(reply) = self.replies.borrow().peek(&tag.call)
            && tag.repeats(reply.tag, now - reply.asked)
        {
            return reply.outcome.clone();
        }
        self.running.borrow_mut().insert(tag.call);
        let outcome = call.await;
        if !matches!(outcome, Err(Status::Later)) {
            let reply = Reply { tag, asked: now, outcome: outcome.clone() };
            self.replies.borrow_mut().insert(tag.call, reply);
        }
        self.running.borrow_mut().remove(&tag.call);
        self.ended.notify();
        outcome
    }
}
