//! Verifies the object data that some entries of the index point to.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use plait_blockdev::{BlockAddr, Disk};
use plait_netproto::node::{Finding, GroupId, ObjectId};

use crate::checked::bad_blocks;
use crate::keys::{self, Table};
use crate::objects::{BLOCK, Extent};
use crate::store::Store;

const READS_IN_FLIGHT: usize = 8;

/// The extents among a leaf's first entries. Their blocks must not be reused until it is verified.
pub(crate) struct Survey {
    /// How many entries it covers: at least one, if there is one.
    pub entries: usize,
    extents: Vec<(GroupId, ObjectId, Extent)>,
    /// Blocks that are only in the journal so far, in order.
    unplaced: Vec<BlockAddr>,
    /// Extents that this version cannot decode. All that is known of each is its last block.
    undecodable: Vec<Finding>,
}

impl Survey {
    /// Stops after the entry that reaches `blocks`.
    pub(crate) fn new(store: &Store, entries: &[(Bytes, Bytes)], blocks: u64) -> Self {
        let (extents, unplaced, undecodable) = Default::default();
        let mut survey = Self { entries: 0, extents, unplaced, undecodable };
        for (key, value) in entries {
            survey.entries += 1;
            survey.add(store, key, value);
            if survey.blocks() > blocks {
                break;
            }
        }
        survey.unplaced.sort_unstable();
        survey
    }

    fn add(&mut self, store: &Store, key: &[u8], value: &[u8]) {
        let (Some((Table::Extents, group)), Some(object)) =
            (keys::table_of(key), keys::object_of(key))
        else {
            return;
        };
        match Extent::decode(key, value) {
            Ok(extent) => {
                let unplaced = store.unplaced.borrow();
                self.unplaced
                    .extend(unplaced.range(extent.start..extent.run().end()).map(|(addr, _)| addr));
                self.extents.push((group, object, extent));
            }
            Err(flaw) => {
                tracing::error!(%flaw, %object, "cannot verify an extent");
                let last = key.last_chunk().map_or(0, |last| u64::from_be_bytes(*last));
                let offset = last.saturating_mul(BLOCK);
                self.undecodable.push(Finding::LostData { group, object, offset, length: BLOCK });
            }
        }
    }

    pub(crate) fn extents(&self) -> impl Iterator<Item = &Extent> {
        self.extents.iter().map(|(.., extent)| extent)
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.extents().map(|extent| extent.run().blocks).sum()
    }

    pub(crate) async fn verify(&self, disk: &dyn Disk) -> Vec<Finding> {
        let verify = async |&(group, object, ref extent): &(GroupId, ObjectId, Extent)| {
            let mut bad = bad_blocks(disk, extent.run(), &extent.checksums).await;
            bad.retain(|addr| self.unplaced.binary_search(addr).is_err());
            let lost = |run: &[BlockAddr]| Finding::LostData {
                group,
                object,
                offset: (extent.first + run[0].0 - extent.start.0) * BLOCK,
                length: run.len() as u64 * BLOCK,
            };
            bad.chunk_by(|a, b| a.plus(1) == *b).map(lost).collect::<Vec<_>>()
        };
        let mut findings =
            stream::iter(&self.extents).map(verify).buffered(READS_IN_FLIGHT).concat().await;
        findings.extend(&self.undecodable);
        findings
    }
}
