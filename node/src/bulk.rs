//! Keeps the queue of large writes in the shard and not in the device, where every write of the
//! journal would wait behind all of it.

use std::cell::Cell;

use plait_runtime::{Signal, Turns};

/// More than a millisecond's work for a fast device.
const BYTES_MAX: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Bulk {
    bytes: Cell<usize>,
    turns: Turns,
    lighter: Signal,
}

/// Counts a write as in the device for as long as it lives.
pub(crate) struct Passage<'a>(&'a Bulk, usize);

impl Bulk {
    pub(crate) async fn enter(&self, bytes: usize) -> Passage<'_> {
        let _turn = self.turns.take().await;
        self.lighter.until(|| self.bytes.get() < BYTES_MAX).await;
        self.bytes.update(|total| total + bytes);
        Passage(self, bytes)
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        self.0.bytes.update(|total| total - self.1);
        self.0.lighter.notify();
    }
}
