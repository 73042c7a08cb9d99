//! Holds all of a warden's copying to one rate, and counts it.

use std::cell::Cell;
use std::time::{Duration, Instant};

use plait_runtime::Host;

pub(super) struct Pace {
    host: Host,
    /// When all that has been let through will have been paid for.
    paid: Cell<Instant>,
    total_bytes: Cell<u64>,
}

impl Pace {
    pub(super) fn new(host: &Host) -> Self {
        Self { host: host.clone(), paid: Cell::new(host.now()), total_bytes: Cell::new(0) }
    }

    pub(super) fn total_bytes(&self) -> u64 {
        self.total_bytes.get()
    }

    pub(super) fn count(&self, bytes: u64) {
        self.total_bytes.update(|total| total + bytes);
    }

    /// Waits until what came before has been paid for. The rate is looked at only then, so a new
    /// one takes effect soon.
    pub(super) async fn wait(&self, bytes: u64, bytes_per_second: impl Fn() -> u64) {
        while self.host.now() < self.paid.get() {
            self.host.sleep(self.paid.get() - self.host.now()).await;
        }
        let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_second() as f64);
        self.paid.set(self.host.now() + cost);
    }
}
