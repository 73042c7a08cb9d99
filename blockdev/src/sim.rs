//! A disk in memory with a volatile write cache, whose power can be cut.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use plait_runtime::{Buffer, Host, Pending};

use crate::{Access, BLOCK_BYTES, BlockAddr, Disk, DiskError, Durability, Run};

const SECTOR_BYTES: usize = 512;
const DELAY_MICROS_MAX: u64 = 200;

/// The medium, which outlives the processes that [`attach`](Self::attach) it.
#[derive(Clone)]
pub struct SimDisk(Rc<RefCell<Medium>>);

struct Medium {
    blocks: u64,
    durable: BTreeMap<BlockAddr, Bytes>,
    /// Each block's unflushed versions, oldest first, with the number of the write that made them.
    cached: BTreeMap<BlockAddr, Vec<(u64, Bytes)>>,
    writes: u64,
    flushes_fail: bool,
    random: fastrand::Rng,
}

impl SimDisk {
    pub fn new(blocks: u64, seed: u64) -> Self {
        Self(Rc::new(RefCell::new(Medium {
            blocks,
            durable: BTreeMap::new(),
            cached: BTreeMap::new(),
            writes: 0,
            flushes_fail: false,
            random: fastrand::Rng::with_seed(seed),
        })))
    }

    /// The disk as `host` sees it: each call takes a random time.
    pub fn attach(&self, host: &Host) -> Rc<dyn Disk> {
        Rc::new(Attached { host: host.clone(), medium: Rc::clone(&self.0) })
    }

    /// Keeps each unflushed write of a block, loses it, or keeps some of its sectors.
    pub fn cut_power(&self) {
        let medium = &mut *self.0.borrow_mut();
        for (addr, versions) in std::mem::take(&mut medium.cached) {
            let mut block = medium.durable_copy(addr);
            for (_, version) in versions {
                let kept = [0, 0xff, medium.random.u8(..)][medium.random.usize(..3)];
                for sector in
                    (0..BLOCK_BYTES / SECTOR_BYTES).filter(|sector| kept >> sector & 1 == 1)
                {
                    let range = sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES;
                    block[range.clone()].copy_from_slice(&version[range]);
                }
            }
            medium.durable.insert(addr, block.into());
        }
    }

    /// Inverts one bit of a block, as it stands after all completed writes.
    pub fn flip_bit(&self, addr: BlockAddr, bit: usize) {
        let medium = &mut *self.0.borrow_mut();
        medium.persist(addr, medium.writes);
        let mut block = medium.durable_copy(addr);
        block[bit / 8] ^= 1 << (bit % 8);
        medium.durable.insert(addr, block.into());
    }

    /// The blocks whose durable contents `wanted` accepts.
    pub fn find(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<BlockAddr> {
        let medium = self.0.borrow();
        medium.durable.iter().filter(|(_, block)| wanted(block)).map(|(&addr, _)| addr).collect()
    }

    /// While set, flushes and flushed writes fail and make nothing durable.
    pub fn fail_flushes(&self, fail: bool) {
        self.0.borrow_mut().flushes_fail = fail;
    }

    /// How many writes the disk has been sent.
    pub fn writes(&self) -> u64 {
        self.0.borrow().writes
    }
}

impl Medium {
    fn durable_copy(&self, addr: BlockAddr) -> Vec<u8> {
        self.durable.get(&addr).map_or_else(|| vec![0; BLOCK_BYTES], |block| block.to_vec())
    }

    /// Moves a block's versions, up to that of write number `through`, out of the cache.
    fn persist(&mut self, addr: BlockAddr, through: u64) {
        let Some(versions) = self.cached.get_mut(&addr) else { return };
        if let Some((_, block)) = versions.extract_if(.., |(write, _)| *write <= through).last() {
            self.durable.insert(addr, block);
        }
        if versions.is_empty() {
            self.cached.remove(&addr);
        }
    }

    fn persist_all(
        &mut self,
        addrs: Vec<BlockAddr>,
        through: u64,
        access: Access,
    ) -> Result<(), DiskError> {
        if self.flushes_fail {
            return Err(DiskError::io(access));
        }
        addrs.into_iter().for_each(|addr| self.persist(addr, through));
        Ok(())
    }
}

struct Attached {
    host: Host,
    medium: Rc<RefCell<Medium>>,
}

impl Attached {
    async fn delay(&self) {
        let mut micros = 1 + self.medium.borrow_mut().random.u64(..DELAY_MICROS_MAX);
        // Now and then a call is overtaken by whole conversations.
        if self.medium.borrow_mut().random.u8(..) < 4 {
            micros *= 50;
        }
        self.host.sleep(Duration::from_micros(micros)).await;
    }
}

impl Disk for Attached {
    fn blocks(&self) -> u64 {
        self.medium.borrow().blocks
    }

    fn read(&self, run: Run) -> Pending<'_, Result<Buffer, DiskError>> {
        Box::pin(async move {
            self.delay().await;
            let medium = self.medium.borrow();
            if run.end().0 > medium.blocks {
                return Err(DiskError::io(Access::Read(run.start)));
            }
            let mut buffer = Buffer::zeroed(run.bytes());
            for (addr, target) in run.addrs().zip(buffer.chunks_mut(BLOCK_BYTES)) {
                let cached = medium.cached.get(&addr).and_then(|versions| versions.last());
                if let Some(block) = cached.map(|(_, block)| block).or(medium.durable.get(&addr)) {
                    target.copy_from_slice(block);
                }
            }
            Ok(buffer)
        })
    }

    fn write(
        &self,
        at: BlockAddr,
        data: Bytes,
        durability: Durability,
    ) -> Pending<'_, Result<(), DiskError>> {
        assert!(data.len().is_multiple_of(BLOCK_BYTES), "a disk takes whole blocks");
        let run = Run { start: at, blocks: (data.len() / BLOCK_BYTES) as u64 };
        assert!(run.end().0 <= self.blocks(), "a write ends inside the disk");
        Box::pin(async move {
            self.delay().await;
            let write = {
                let medium = &mut *self.medium.borrow_mut();
                medium.writes += 1;
                for (addr, block) in run.addrs().zip(data.chunks(BLOCK_BYTES)) {
                    medium
                        .cached
                        .entry(addr)
                        .or_default()
                        .push((medium.writes, Bytes::copy_from_slice(block)));
                }
                medium.writes
            };
            self.delay().await;
            match durability {
                Durability::Cached => Ok(()),
                Durability::Flushed => self.medium.borrow_mut().persist_all(
                    run.addrs().collect(),
                    write,
                    Access::Write(at),
                ),
            }
        })
    }

    fn flush(&self) -> Pending<'_, Result<(), DiskError>> {
        Box::pin(async move {
            let through = self.medium.borrow().writes;
            self.delay().await;
            let medium = &mut *self.medium.borrow_mut();
            medium.persist_all(medium.cached.keys().copied().collect(), through, Access::Flush)
        })
    }
}

#[cfg(test)]
mod tests {
    use plait_runtime::sim::Simulation;

    use super::*;

    #[test]
    fn a_power_cut_keeps_flushed_blocks_and_loses_or_tears_others() {
        let simulation = Simulation::new(1);
        let medium = SimDisk::new(300, 1);
        let disk = medium.attach(&simulation.process().host());
        let ones = Bytes::from(vec![1; 100 * BLOCK_BYTES]);
        simulation.run(async {
            disk.write(BlockAddr(0), ones.clone(), Durability::Cached).await.unwrap();
            disk.flush().await.unwrap();
            disk.write(BlockAddr(200), ones.clone(), Durability::Cached).await.unwrap();
            disk.write(BlockAddr(100), ones.clone(), Durability::Flushed).await.unwrap();
        });
        medium.cut_power();
        let whole = medium.find(|block| !block.contains(&0));
        assert!(whole.starts_with(&(0..200).map(BlockAddr).collect::<Vec<_>>()));
        assert!(whole.len() > 200, "some are kept");
        assert!(!medium.find(|block| !block.contains(&1)).is_empty(), "some are lost");
        assert!(
            !medium.find(|block| block.contains(&0) && block.contains(&1)).is_empty(),
            "some are torn"
        );
    }
}
