//! The flushes of one device, over all its shards.
//!
//! The shards share the device's cache. A flush that fails for one may have lost what another had
//! there, so from then on no flush succeeds for any. And since its thread may be slow to hear of
//! the failure, a flush counts only once all that overlapped it have ended. The same goes for a
//! flushed write, which on a device without FUA passes through that cache.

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

    /// Runs a flush, or a flushed write.
    pub(crate) async fn run(
        &self,
        call: impl Future<Output = Result<(), DiskError>>,
    ) -> Result<(), DiskError> {
        let running = Running(self, self.device.shards[self.shard].begun.fetch_add(1, SeqCst));
        self.running.borrow_mut().insert(running.1);
        if let Err(error) = call.await {
            self.device.failure.get_or_init(|| error);
        }
        // Before the wait, or two flushes would wait for each other.
        drop(running);
        let shards = &self.device.shards;
        let begun: Vec<_> = shards.iter().map(|shard| shard.begun.load(SeqCst)).collect();
        while shards.iter().zip(&begun).any(|(shard, &begun)| shard.ended.load(SeqCst) < begun) {
            self.host.sleep(LOOK_INTERVAL).await;
        }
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
    fn a_failure_that_one_shard_is_slow_to_hear_of_fails_a_flush_of_another_that_it_overlaps() {
        for outcome in [Ok(()), Err(DiskError { access: Access::Flush, errno: 5 })] {
            // The slow shard begins before the other, or while the other's call is in flight.
            for slow_start in [0, 2] {
                let (simulation, device) = (Simulation::new(1), Arc::new(Flushes::new(2)));
                let host = simulation.process().host();
                let sleep = |millis| host.sleep(Duration::from_millis(millis));
                let flush = async |shard, start, length, outcome| {
                    sleep(start).await;
                    let call = async {
                        sleep(length).await;
                        outcome
                    };
                    Flusher::new(&host, device.clone(), shard).run(call).await
                };
                let both = zip(flush(0, slow_start, 9, outcome), flush(1, 1, 2, Ok(())));
                assert_eq!(simulation.run(both), (outcome, outcome));
            }
        }
    }
}
