//! The flushes of one device, over all its shards.
//!
//! The shards share the device's cache. A flush that fails for one may have lost what another had
//! there, so from then on no flush succeeds for any. And since its thread may be slow to hear of
//! the failure, a flush of cached writes counts only once all that began before it have ended.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use plait_blockdev::DiskError;
use plait_runtime::Host;

/// No thread can wake another's task, so it has to look again.
const LOOK_INTERVAL: Duration = Duration::from_micros(20);

pub(crate) struct Flushes {
    failure: OnceLock<DiskError>,
    shards: Vec<Progress>,
}

/// A shard numbers its flushes from 0.
#[derive(Default)]
#[repr(align(64))]
struct Progress {
    begun: AtomicU64,
    /// All before this one have ended.
    ended: AtomicU64,
}

impl Flushes {
    pub(crate) fn new(shards: u32) -> Self {
        Self {
            failure: OnceLock::new(),
            shards: (0..shards).map(|_| Progress::default()).collect(),
        }
    }
}

/// One shard's part.
pub(crate) struct Flusher {
    host: Host,
    device: Arc<Flushes>,
    shard: usize,
    running: RefCell<BTreeSet<u64>>,
}

/// A flush in flight, until it ends or is abandoned.
struct Running<'a>(&'a Flusher, u64);

impl Flusher {
    pub(crate) fn new(host: &Host, device: Arc<Flushes>, shard: u32) -> Self {
        Self { host: host.clone(), device, shard: shard as usize, running: RefCell::default() }
    }

    /// Runs a call that flushes, and vouches for no write but its own.
    pub(crate) async fn run(
        &self,
        call: impl Future<Output = Result<(), DiskError>>,
    ) -> Result<(), DiskError> {
        let running = Running(self, self.device.shards[self.shard].begun.fetch_add(1, SeqCst));
        self.running.borrow_mut().insert(running.1);
        if let Err(error) = call.await {
            self.device.failure.get_or_init(|| error);
        }
        self.outcome()
    }

    /// Runs a flush that vouches for earlier writes.
    pub(crate) async fn run_for_cached(
        &self,
        flush: impl Future<Output = Result<(), DiskError>>,
    ) -> Result<(), DiskError> {
        let shards = &self.device.shards;
        let earlier: Vec<_> = shards.iter().map(|shard| shard.begun.load(SeqCst)).collect();
        self.run(flush).await?;
        while shards.iter().zip(&earlier).any(|(shard, &begun)| shard.ended.load(SeqCst) < begun) {
            self.host.sleep(LOOK_INTERVAL).await;
        }
        self.outcome()
    }

    fn outcome(&self) -> Result<(), DiskError> {
        self.device.failure.get().map_or(Ok(()), |&error| Err(error))
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let Self(flusher, number) = *self;
        let (progress, mut running) =
            (&flusher.device.shards[flusher.shard], flusher.running.borrow_mut());
        running.remove(&number);
        progress
            .ended
            .store(running.first().copied().unwrap_or(progress.begun.load(SeqCst)), SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::zip;
    use plait_blockdev::Access;
    use plait_runtime::sim::Simulation;

    use super::*;

    #[test]
    fn a_failure_that_one_shard_is_slow_to_hear_of_fails_a_later_flush_of_another() {
        let (simulation, device) = (Simulation::new(1), Arc::new(Flushes::new(2)));
        let host = simulation.process().host();
        let [slow, other] = [0, 1].map(|shard| Flusher::new(&host, device.clone(), shard));
        for outcome in [Ok(()), Err(DiskError { access: Access::Flush, errno: 5 })] {
            let late = slow.run(async {
                host.sleep(Duration::from_millis(5)).await;
                outcome
            });
            let outcomes = simulation.run(zip(late, other.run_for_cached(async { Ok(()) })));
            assert_eq!(outcomes, (outcome, outcome));
        }
    }
}
