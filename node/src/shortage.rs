//! What a call does when the device has no room for it.
//!
//! A checkpoint frees superseded pages and makes every release durable, so each call gets one
//! before it is refused. Calls that use the reserve also take turns, or the first to wake would use
//! up what a checkpoint freed for all. And a delete waits for other shards to free their part.

use std::time::Duration;

use async_lock::MutexGuard;
use plait_netproto::node::{NodeError, Purpose};

use crate::Shard;
use crate::shard::stopped;

const PAUSE: Duration = Duration::from_millis(10);
const PAUSES_MAX: u32 = 100;

/// What one call has tried so far.
#[derive(Default)]
pub(crate) struct Shortage<'a> {
    turn: Option<MutexGuard<'a, ()>>,
    checkpointed: bool,
    pauses: u32,
}

impl<'a> Shortage<'a> {
    /// Returns once another attempt could succeed.
    pub(crate) async fn relieve(
        &mut self,
        shard: &'a Shard,
        purpose: Purpose,
    ) -> Result<(), NodeError> {
        if purpose > Purpose::Growth && self.turn.is_none() {
            self.turn = Some(shard.reserve_turn.lock().await);
        } else if !self.checkpointed && shard.checkpoints.could_free_space() {
            self.checkpointed = true;
            shard.checkpoint().await.map_err(stopped)?;
        } else if purpose == Purpose::Freeing && self.pauses < PAUSES_MAX {
            self.pauses += 1;
            shard.host.sleep(PAUSE).await;
        } else {
            return Err(NodeError::NoSpace);
        }
        Ok(())
    }
}
