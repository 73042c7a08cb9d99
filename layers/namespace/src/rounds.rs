//! The partition's one writer. It takes the steps that are waiting, in order, sends what they
//! changed to the node as one batch, and answers them once that is durable.
//!
//! Steps never overlap, so they need no locks, and those that arrive during one batch share the
//! next.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use async_lock::{Mutex, MutexGuard};
use futures_channel::oneshot;
use plait_model::{FsError, Timestamp, encode};
use plait_netproto::node::{Batch, Op, Purpose};
use plait_runtime::Signal;

use crate::header::{CommitError, Header};
use crate::server::Namespace;
use crate::step::{Outcome, Step};
use crate::txn::{Changes, Txn};

/// A round takes no further step past any of these, which keeps it within a node's limits.
const STEPS_MAX: usize = 64;
const CHANGES_MAX: usize = 512;
const DATA_BYTES_MAX: usize = 256 << 10;

struct Job {
    step: Rc<Step>,
    caller: oneshot::Sender<Result<Outcome, FsError>>,
}

pub(crate) struct Rounds {
    /// As it is stored.
    header: Cell<Header>,
    waiting: RefCell<VecDeque<Job>>,
    arrived: Signal,
    running: Mutex<()>,
}

impl Rounds {
    pub(crate) fn new(header: Header) -> Self {
        Self {
            header: Cell::new(header),
            waiting: RefCell::default(),
            arrived: Signal::default(),
            running: Mutex::new(()),
        }
    }

    pub(crate) fn header(&self) -> Header {
        self.header.get()
    }

    /// Queues a step, before the first wait, and returns its outcome once that is durable.
    pub(crate) async fn submit(&self, step: impl Into<Rc<Step>>) -> Result<Outcome, FsError> {
        let (caller, outcome) = oneshot::channel();
        self.waiting.borrow_mut().push_back(Job { step: step.into(), caller });
        self.arrived.notify();
        match outcome.await {
            Ok(outcome) => outcome,
            // The server is stopping. Silence makes the client ask its successor.
            Err(oneshot::Canceled) => std::future::pending().await,
        }
    }

    /// No record changes while the guard is held.
    pub(crate) async fn pause(&self) -> MutexGuard<'_, ()> {
        self.running.lock().await
    }

    /// Runs until the server is deposed, and says why it was.
    pub(crate) async fn run(&self, namespace: &Namespace) -> String {
        // How many of the waiting steps were in a round that was refused.
        let mut suspects = 0;
        loop {
            self.arrived.until(|| !self.waiting.borrow().is_empty()).await;
            let _running = self.running.lock().await;
            let (jobs, changes) =
                self.gather(namespace, if suspects > 0 { 1 } else { STEPS_MAX }).await;
            suspects -= usize::from(suspects > 0);
            let refusal = match self.commit(namespace, changes).await {
                Ok(()) => None,
                Err(CommitError::Deposed(reason)) => return reason,
                Err(CommitError::Refused(error)) if jobs.len() == 1 => Some(error),
                Err(CommitError::Refused(_)) => {
                    suspects = jobs.len();
                    jobs.into_iter()
                        .rev()
                        .for_each(|(job, _)| self.waiting.borrow_mut().push_front(job));
                    continue;
                }
            };
            for (job, outcome) in jobs {
                // The caller may have gone.
                let _ = job.caller.send(refusal.clone().map_or(outcome, Err));
            }
        }
    }

    async fn gather(
        &self,
        namespace: &Namespace,
        steps_max: usize,
    ) -> (Vec<(Job, Result<Outcome, FsError>)>, Changes) {
        let (mut jobs, mut round, mut data_bytes) =
            (Vec::new(), Changes::none(self.header(), Purpose::Freeing), 0);
        while jobs.len() < steps_max && round.len() < CHANGES_MAX && data_bytes < DATA_BYTES_MAX {
            let Some(job) = self.waiting.borrow_mut().pop_front() else { break };
            let mut txn = Txn {
                map: namespace.groups.map(),
                partition: namespace.partition,
                sessions: &namespace.sessions,
                now: Timestamp::from_clock(namespace.host.wall_clock()),
                records: &namespace.records,
                round: &round.records,
                changes: Changes::none(round.header, job.step.purpose()),
            };
            let outcome = job.step.take(&mut txn).await;
            if outcome.is_ok() {
                let changes = txn.changes;
                round.absorb(changes);
                data_bytes += job.step.data_bytes();
            }
            jobs.push((job, outcome));
        }
        (jobs, round)
    }

    async fn commit(&self, namespace: &Namespace, changes: Changes) -> Result<(), CommitError> {
        if changes.len() == 0 {
            return Ok(());
        }
        let Changes { mut header, records, mut ops, leaves_garbage, purpose } = changes;
        ops.extend(records.iter().map(|(key, value)| match value {
            Some(value) => Op::Put { key: key.clone(), value: value.clone() },
            None => Op::Delete { key: key.clone() },
        }));
        header.batches += 1;
        let batch = Batch {
            ops,
            generation: namespace.records.view.generation,
            purpose,
            ..Batch::default()
        };
        header.commit(&namespace.records.group, Some(encode(&self.header())), batch).await?;
        self.header.set(header);
        namespace.records.committed(records);
        if leaves_garbage {
            namespace.collector.wake();
        }
        Ok(())
    }
}
