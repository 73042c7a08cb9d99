//! Tells the device which blocks are free, so that flash need not keep them alive.
//!
//! Free blocks are claimed for as long as their discard takes, so none is written meanwhile. A
//! discard is only advice: one that a restart or a nearly full device prevents is not made up for.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use plait_blockdev::{Disk, Run};
use plait_runtime::{Host, Signal};

use super::pool::words_of;
use super::{Claim, Space};

/// Space that is about to be used again is not worth a discard.
const DELAY: Duration = Duration::from_secs(5);
/// 8 MiB. Many devices hold other calls back during a discard.
const WORDS_PER_CALL: usize = 32;
/// 256 GiB. What is freed while this much is waiting goes undiscarded.
const WORDS_MAX: usize = 1 << 20;

/// The words of the pool, 256 KiB each, in which blocks have been freed.
#[derive(Default)]
pub(super) struct Freed {
    watched: Cell<bool>,
    words: RefCell<BTreeSet<u64>>,
    signal: Signal,
}

impl Freed {
    pub(super) fn note(&self, run: Run) {
        let mut words = self.words.borrow_mut();
        if self.watched.get() && words.len() < WORDS_MAX {
            if words.is_empty() {
                self.signal.notify();
            }
            words.extend(words_of(run).map(|(word, _)| word));
        }
    }
}

impl Space {
    /// Discards what is freed from now on. Returns only if the device has no such call.
    pub(crate) async fn discard_freed(&self, host: &Host, disk: &dyn Disk) {
        self.freed.watched.set(true);
        loop {
            self.freed.signal.until(|| !self.freed.words.borrow().is_empty()).await;
            host.sleep(DELAY).await;
            let words: Vec<_> = self.freed.words.take().into_iter().collect();
            for words in words.chunks(WORDS_PER_CALL) {
                let (claim, began) = (self.claim_words(words), host.now());
                let calls = join_all(claim.runs.iter().map(|&run| disk.discard(run)));
                let (claim, outcomes) = claim.during(calls).await;
                drop(claim);
                match outcomes.into_iter().collect::<Result<(), _>>() {
                    // The device is left to others for at least half of the time.
                    Ok(()) => host.sleep(host.now() - began).await,
                    Err(error) if error.is_unsupported() => return self.freed.watched.set(false),
                    Err(error) => {
                        tracing::warn!(%error, "leaving some freed space undiscarded");
                        break;
                    }
                }
            }
        }
    }

    /// Those of `words` that are wholly free, as long as no write is going to miss them.
    fn claim_words(&self, words: &[u64]) -> Claim<'_> {
        let mut claim = Claim { space: self, runs: Vec::new() };
        for &word in words.iter().take_while(|_| self.pool.pay(64, 2 * self.reserve_blocks)) {
            match self.pool.take_word(word) {
                Some(run) => run.append_to(&mut claim.runs),
                None => self.pool.charge(-64),
            }
        }
        claim
    }
}
