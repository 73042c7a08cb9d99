//! Gets an answer from whichever member of etcd can give one.
//!
//! The member that answered last is asked first. If it fails or is slow the next is asked as well,
//! and the first answer counts. So a frozen member costs one short wait, and a slow one can finish.
//!
//! Each member's calls block a thread of its own, which may not use this thread's wakers, so the
//! answers are polled for.

use std::cell::Cell;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use plait_runtime::Host;

use super::gateway::{CALL_TIME, Failure, Gateway};
use super::transaction::{Outcome, Transaction};
use crate::StoreError;

const NEXT_AFTER: Duration = Duration::from_millis(500);
const POLL_PAUSE_MIN: Duration = Duration::from_millis(1);
const POLL_PAUSE_MAX: Duration = Duration::from_millis(25);
const QUEUED_MAX: usize = 32;

pub(super) struct Members {
    host: Host,
    all: Vec<Member>,
    favourite: Cell<usize>,
}

struct Member {
    url: String,
    /// Holds calls weakly, so that one which nobody waits for any more is never sent.
    queue: SyncSender<Weak<Call>>,
}

struct Call {
    request: String,
    reply: OnceLock<Result<Vec<u8>, Failure>>,
}

pub(super) struct Answer<'a> {
    pub outcome: Outcome,
    pub member: &'a str,
    /// If not, another member may have run the transaction too.
    pub was_asked_alone: bool,
}

impl Members {
    /// Each thread ends after this has been dropped, once its call has.
    pub(super) fn start(host: &Host, gateways: Vec<Gateway>) -> Result<Self, StoreError> {
        let start = |gateway: Gateway| {
            let (url, (queue, calls)) = (gateway.url().to_owned(), sync_channel(QUEUED_MAX));
            match std::thread::Builder::new().name("etcd".into()).spawn(|| serve(gateway, calls)) {
                Ok(_) => Ok(Member { url, queue }),
                Err(error) => Err(StoreError(format!("cannot start a thread for {url}: {error}"))),
            }
        };
        let all = gateways.into_iter().map(start).collect::<Result<_, _>>()?;
        Ok(Self { host: host.clone(), all, favourite: Cell::new(0) })
    }

    pub(super) async fn run(&self, transaction: &Transaction) -> Result<Answer<'_>, StoreError> {
        let (request, first) = (transaction.to_json(), self.favourite.get());
        let mut unasked = (first..self.all.len()).chain(0..first).peekable();
        let mut asked = Vec::<(usize, Arc<Call>)>::new();
        let started = self.host.now();
        let mut next_due = started;
        loop {
            for (at, call) in &asked {
                let reply = call.reply.get().and_then(|reply| reply.as_ref().ok());
                if let Some(outcome) = reply.and_then(|reply| transaction.outcome(reply)) {
                    self.favourite.set(*at);
                    let member = &self.all[*at].url;
                    return Ok(Answer { outcome, member, was_asked_alone: asked.len() == 1 });
                }
            }
            let has_failed = |(_, call): &(usize, Arc<Call>)| match call.reply.get() {
                Some(Ok(reply)) => transaction.outcome(reply).is_none(),
                reply => reply.is_some(),
            };
            let now = self.host.now();
            let is_hopeless = unasked.peek().is_none() && asked.iter().all(has_failed);
            if is_hopeless || now >= started + CALL_TIME {
                return Err(self.explain(&asked));
            }
            let is_due = now >= next_due || asked.last().is_some_and(has_failed);
            if let Some(at) = unasked.next_if(|_| is_due) {
                asked.push((at, self.all[at].ask(request.clone())));
                next_due = now + NEXT_AFTER;
            }
            // Healing makes hundreds of calls in a row, so polling may add only a little to each.
            self.host.sleep(((now - started) / 8).clamp(POLL_PAUSE_MIN, POLL_PAUSE_MAX)).await;
        }
    }

    fn explain(&self, asked: &[(usize, Arc<Call>)]) -> StoreError {
        let reasons = asked.iter().map(|(at, call)| {
            let failure = match call.reply.get() {
                Some(Ok(_)) => &Failure::NotEtcd,
                Some(Err(failure)) => failure,
                None => &Failure::Silent,
            };
            format!("etcd at {}: {failure}", self.all[*at].url)
        });
        StoreError(reasons.collect::<Vec<_>>().join("; "))
    }
}

impl Member {
    fn ask(&self, request: String) -> Arc<Call> {
        let call = Arc::new(Call { request, reply: OnceLock::new() });
        if self.queue.try_send(Arc::downgrade(&call)).is_err() {
            call.reply.get_or_init(|| Err(Failure::Silent));
        }
        call
    }
}

fn serve(mut gateway: Gateway, calls: Receiver<Weak<Call>>) {
    for call in calls.into_iter().filter_map(|call| call.upgrade()) {
        call.reply.get_or_init(|| gateway.transact(&call.request));
    }
}
