//! How long a thread with nothing to do looks for work before it sleeps.
//!
//! Waking a sleeping core costs more than most requests do. So a thread polls for its whole limit
//! while its waits are shorter than that, and hardly at all once they are not.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// Each long wait halves the time, down to a 64th of the limit.
const HALVINGS_MAX: u32 = 6;
/// A yield that takes longer than this has let another thread run.
const LONE_YIELD_MAX: Duration = Duration::from_micros(3);
/// How often a thread that seems to have its core to itself finds out whether it still has.
const LONE_YIELD_PAUSE: Duration = Duration::from_micros(12);
/// One that takes longer than this has met a thread that keeps the core. Work that came meanwhile
/// would have woken a sleeper, so polling stops for a multiple of that time.
const BRIEF_YIELD_MAX: Duration = Duration::from_micros(300);
const REST_FACTOR: u32 = 8;
/// A thread that was stopped in a yield does not rest for ever.
const REST_MAX: Duration = Duration::from_millis(50);

pub(crate) struct Spin {
    limit: Duration,
    halvings: Cell<u32>,
    shares_core: Cell<bool>,
    rests_until: Cell<Option<Instant>>,
}

impl Spin {
    pub(crate) fn new(limit: Duration) -> Self {
        Self {
            limit,
            halvings: Cell::new(HALVINGS_MAX),
            shares_core: Cell::new(true),
            rests_until: Cell::new(None),
        }
    }

    /// False if the time has passed before `finds_work` did.
    pub(crate) fn poll(&self, start: Instant, mut finds_work: impl FnMut() -> bool) -> bool {
        let (end, mut yielded, mut now) = (start + self.time(), start, start);
        while now < end && self.rests_until.get() < Some(now) {
            // The process that we wait for may need this very core.
            if self.shares_core.get() || now - yielded >= LONE_YIELD_PAUSE {
                std::thread::yield_now();
                yielded = Instant::now();
                self.shares_core.set(yielded - now > LONE_YIELD_MAX);
                if yielded - now > BRIEF_YIELD_MAX {
                    self.rests_until
                        .set(Some(yielded + REST_MAX.min((yielded - now) * REST_FACTOR)));
                }
            }
            if finds_work() {
                return true;
            }
            now = Instant::now();
        }
        false
    }

    fn time(&self) -> Duration {
        self.limit / (1 << self.halvings.get())
    }

    pub(crate) fn learn(&self, waited: Duration) {
        self.halvings.update(|halvings| {
            if waited < self.limit {
                halvings.saturating_sub(2)
            } else {
                HALVINGS_MAX.min(halvings + 1)
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_polls_only_while_its_waits_are_short() {
        let spin = Spin::new(Duration::from_micros(640));
        (0..3).for_each(|_| spin.learn(Duration::from_micros(300)));
        assert_eq!(spin.time(), Duration::from_micros(640));
        (0..9).for_each(|_| spin.learn(Duration::from_millis(5)));
        assert_eq!(spin.time(), Duration::from_micros(10));
    }
}
