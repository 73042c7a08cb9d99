//! Has large transfers give way to the site's own users.
//!
//! Between slices of sending, the replicator rests for a moment and looks whether the devices do too.
//! While they are busy a transfer only trickles, but ever faster, so that no load can starve it.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use plait_cluster::Health;
use plait_netproto::node::{GroupId, Traffic};
use plait_runtime::{Signal, Turns};

use crate::peer::Peer;
use crate::site::Site;

/// Of each offer, so much is sent without a look.
pub(crate) const FREE_BYTES: u64 = 4 << 20;
const IDLE_SLICE: Duration = Duration::from_millis(200);
/// While the devices are busy, so much is sent after each wait. It doubles as the offer ages.
const TRICKLE_BYTES: u64 = 1 << 20;
const WAIT_MAX: Duration = Duration::from_millis(400);
const DOUBLING_TIME: Duration = Duration::from_secs(10);
/// Scrub shows in fewer than half of these glances, and a program that is at work in more.
const GLANCE: Duration = Duration::from_millis(4);
const GLANCES: u32 = 4;
/// A program that a capture has held up for a moment is not yet idle.
const CALM_LOOKS: u8 = 2;
const LOOK_PAUSE: Duration = Duration::from_millis(100);
const SHARDS_MAX: usize = 64;

#[derive(Default)]
pub(crate) struct Courtesy {
    looking: Turns,
    slice_end: Cell<Option<Instant>>,
    trickle_bytes: Cell<u64>,
    /// How many more looks have to find the devices idle.
    doubts: Cell<u8>,
    sending: Cell<u32>,
    rested: Signal,
    /// Each `sync` that is under way has a clone, and while there is one nothing gives way.
    pub hurry: Rc<()>,
}

pub(crate) struct Sending<'a>(&'a Courtesy);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.0.sending.update(|count| count - 1);
        self.0.rested.notify();
    }
}

impl Courtesy {
    pub(crate) async fn admit(&self, site: &Site, bytes: u64, opened: Instant) -> Sending<'_> {
        let (_turn, host) = (self.looking.take().await, &site.host);
        let is_waiting = |peer: &Rc<Peer>| {
            let progress = peer.progress.borrow();
            peer.link().is_some() && !progress.has.includes(&progress.awaited)
        };
        let is_hurried =
            || Rc::strong_count(&self.hurry) > 1 || site.all_peers().iter().any(is_waiting);
        let look = async {
            self.rested.until(|| self.sending.get() == 0).await;
            while !is_hurried() {
                let is_busy = is_busy(site).await;
                self.doubts
                    .update(|left| if is_busy { CALM_LOOKS } else { left.saturating_sub(1) });
                if self.doubts.get() == 0 {
                    break;
                }
                host.sleep(LOOK_PAUSE).await;
            }
        };
        let has_slice = self.slice_end.get().is_some_and(|end| host.now() < end);
        if !is_hurried() && !has_slice && self.trickle_bytes.get() == 0 {
            let doublings = (host.now() - opened).as_secs() / DOUBLING_TIME.as_secs();
            match host.within(WAIT_MAX, Box::pin(look)).await {
                Some(()) => self.slice_end.set(Some(host.now() + IDLE_SLICE)),
                None => self.trickle_bytes.set(TRICKLE_BYTES << doublings.min(10)),
            }
        }
        self.trickle_bytes.update(|left| left.saturating_sub(bytes));
        self.sending.update(|count| count + 1);
        Sending(self)
    }
}

async fn is_busy(site: &Site) -> bool {
    let (mut last, mut stirred) = (traffic(site).await, 0);
    for _ in 0..GLANCES {
        site.host.sleep(GLANCE).await;
        let now = traffic(site).await;
        (stirred, last) = (stirred + u32::from(now != last), now);
    }
    2 * stirred >= GLANCES
}

async fn traffic(site: &Site) -> Vec<Option<Traffic>> {
    let (groups, map) = (site.local.groups(), site.local.groups().map());
    let devices = map.devices.iter().filter(|device| device.health == Health::Up);
    let shards = devices.flat_map(|device| (0..device.shards).map(|shard| (device.id, shard)));
    let ask = async |(device, shard)| {
        let usage = groups.shard(&map, device, shard, GroupId(0), map.epoch).usage().await;
        usage.ok().map(|usage| usage.traffic)
    };
    join_all(shards.take(SHARDS_MAX).map(ask)).await
}
