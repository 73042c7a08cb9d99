//! How long a thread with nothing to do looks for work before it sleeps.
//!
//! Waking a sleeping core costs more than most requests do. So a thread polls for its whole limit
//! while its waits are shorter than that, and hardly at all once they are not.

use std::cell::Cell;
use std::time::Duration;

/// Each long wait halves the time, down to a 64th of the limit.
const HALVINGS_MAX: u32 = 6;

pub(crate) struct Spin {
    limit: Duration,
    halvings: Cell<u32>,
}

impl Spin {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, halvings: Cell::new(HALVINGS_MAX) }
    }

    pub(crate) fn time(&self) -> Duration {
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
