//! A disk in memory that reorders calls, and can be made to fail in the ways that real ones do.

mod medium;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_runtime::{Buffer, Host, Pending, Signal};

use medium::Medium;

use crate::{Access, BLOCK_BYTES, BlockAddr, Disk, DiskError, Durability, Run};

const DELAY_MICROS_MAX: u64 = 200;

/// The disk, which outlives the processes that [`attach`](Self::attach) it.
#[derive(Clone)]
pub struct SimDisk(Rc<Shared>);

/// What goes wrong with one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// It reaches the cache, and from then on no call ends until the disk is
    /// [revived](SimDisk::revive).
    Halt,
    /// It is reported done, and goes nowhere.
    Lost,
    /// It is reported done, and its first block lands here instead.
    Misdirected(BlockAddr),
}

struct Shared {
    blocks: u64,
    state: RefCell<State>,
    halting: Signal,
}

struct State {
    medium: Medium,
    random: fastrand::Rng,
    writes: u64,
    flushes: u64,
    /// With the number of the write that it befalls.
    mishap: Option<(u64, Mishap)>,
    halted: bool,
    flushes_fail: bool,
    /// One call in this many fails.
    failure_odds: Option<u32>,
    unreadable: BTreeSet<BlockAddr>,
    bytes_per_second: Option<u64>,
    busy_until: Option<Instant>,
}

impl SimDisk {
    /// What every byte of a discarded block reads as.
    pub const DISCARDED: u8 = 0xdd;

    pub fn new(blocks: u64, seed: u64) -> Self {
        let state = State {
            medium: Medium::default(),
            random: fastrand::Rng::with_seed(seed),
            writes: 0,
            flushes: 0,
            mishap: None,
            halted: false,
            flushes_fail: false,
            failure_odds: None,
            unreadable: BTreeSet::new(),
            bytes_per_second: None,
            busy_until: None,
        };
        Self(Rc::new(Shared { blocks, state: RefCell::new(state), halting: Signal::default() }))
    }

    /// The disk as `host` sees it: each call takes a random time.
    pub fn attach(&self, host: &Host) -> Rc<dyn Disk> {
        Rc::new(Attached { host: host.clone(), disk: Rc::clone(&self.0) })
    }

    /// From now on reads and writes also take turns at moving their bytes at this rate.
    pub fn set_speed(&self, bytes_per_second: u64) {
        self.0.state.borrow_mut().bytes_per_second = Some(bytes_per_second);
    }

    /// Keeps each unflushed write of a block, loses it, or keeps some of its sectors.
    pub fn cut_power(&self) {
        self.0.state.borrow_mut().lose_cache();
    }

    /// Makes it what a power cut would leave of another disk.
    pub fn copy_from(&self, other: &Self) {
        let mut medium = Medium::default();
        medium.durable.clone_from(&other.0.state.borrow().medium.durable);
        self.0.state.borrow_mut().medium = medium;
    }

    /// Has `mishap` befall a write, once `skipped` others have gone well.
    pub fn spoil_write(&self, skipped: u64, mishap: Mishap) {
        let mut state = self.0.state.borrow_mut();
        state.mishap = Some((state.writes + skipped + 1, mishap));
    }

    /// Waits for a [`Mishap::Halt`].
    pub async fn halted(&self) {
        self.0.halting.until(|| self.0.state.borrow().halted).await;
    }

    /// Ends a halt and the failing of calls, and calls off a mishap that is still to come.
    pub fn revive(&self) {
        let state = &mut *self.0.state.borrow_mut();
        (state.mishap, state.halted, state.failure_odds) = (None, false, None);
    }

    /// From now on one call in `odds` fails. A failed write may have happened all the same, and a
    /// failed flush does to the cache what a power cut does.
    pub fn fail_calls(&self, odds: u32) {
        self.0.state.borrow_mut().failure_odds = Some(odds);
    }

    /// While set, every flush and flushed write fails.
    pub fn fail_flushes(&self, fail: bool) {
        self.0.state.borrow_mut().flushes_fail = fail;
    }

    /// Reads of this block fail until it is written.
    pub fn make_unreadable(&self, addr: BlockAddr) {
        self.0.state.borrow_mut().unreadable.insert(addr);
    }

    /// Changes a block, as it stands after all completed writes.
    pub fn tamper(&self, addr: BlockAddr, change: impl FnOnce(&mut [u8])) {
        self.0.state.borrow_mut().medium.tamper(addr, change);
    }

    pub fn flip_bit(&self, addr: BlockAddr, bit: usize) {
        self.tamper(addr, |block| block[bit / 8] ^= 1 << (bit % 8));
    }

    /// The blocks whose durable contents `wanted` accepts.
    pub fn find(&self, wanted: impl Fn(&[u8]) -> bool) -> Vec<BlockAddr> {
        let durable = &self.0.state.borrow().medium.durable;
        durable.iter().filter(|(_, block)| wanted(block)).map(|(&addr, _)| addr).collect()
    }

    /// How many writes the disk has been sent, discards among them.
    pub fn writes(&self) -> u64 {
        self.0.state.borrow().writes
    }

    /// How many flushes and flushed writes the disk has been sent.
    pub fn flushes(&self) -> u64 {
        self.0.state.borrow().flushes
    }
}

impl State {
    fn lose_cache(&mut self) {
        self.medium.lose_cache(&mut self.random);
    }

    fn check(&mut self, access: Access) -> Result<(), DiskError> {
        match self.failure_odds {
            Some(odds) if self.random.u32(..odds) == 0 => Err(DiskError::io(access)),
            _ => Ok(()),
        }
    }

    fn check_flush(&mut self, access: Access) -> Result<(), DiskError> {
        self.flushes += 1;
        let outcome =
            if self.flushes_fail { Err(DiskError::io(access)) } else { self.check(access) };
        outcome.inspect_err(|_| self.lose_cache())
    }

    /// Returns the write's number.
    fn accept(&mut self, at: BlockAddr, data: &[u8]) -> u64 {
        self.writes += 1;
        let mishap = self.mishap.take_if(|(write, _)| *write == self.writes);
        match mishap.map(|(_, mishap)| mishap) {
            Some(Mishap::Lost) => {}
            Some(Mishap::Misdirected(addr)) => {
                self.medium.tamper(addr, |block| block.copy_from_slice(&data[..BLOCK_BYTES]));
            }
            halt @ (Some(Mishap::Halt) | None) => {
                self.halted |= halt.is_some();
                for (addr, block) in (at.0..).map(BlockAddr).zip(data.chunks(BLOCK_BYTES)) {
                    self.unreadable.remove(&addr);
                    self.medium.cache(addr, self.writes, block);
                }
            }
        }
        self.writes
    }
}

struct Attached {
    host: Host,
    disk: Rc<Shared>,
}

impl Attached {
    async fn transfer(&self, run: Run) {
        let Some(rate) = self.disk.state.borrow().bytes_per_second else { return };
        let now = self.host.now();
        let start = self.disk.state.borrow().busy_until.map_or(now, |until| until.max(now));
        let end = start + Duration::from_secs_f64(run.bytes() as f64 / rate as f64);
        self.disk.state.borrow_mut().busy_until = Some(end);
        self.host.sleep(end - now).await;
    }

    async fn delay(&self) {
        let mut random = self.disk.state.borrow_mut().random.fork();
        // Now and then a call is overtaken by whole conversations.
        let factor = if random.u8(..) < 4 { 50 } else { 1 };
        self.host.sleep(Duration::from_micros(factor * random.u64(1..=DELAY_MICROS_MAX))).await;
        if self.disk.state.borrow().halted {
            self.disk.halting.notify();
            std::future::pending::<()>().await;
        }
    }
}

impl Disk for Attached {
    fn blocks(&self) -> u64 {
        self.disk.blocks
    }

    fn read(&self, run: Run) -> Pending<'_, Result<Buffer, DiskError>> {
        Box::pin(async move {
            self.transfer(run).await;
            self.delay().await;
            let (mut state, access) = (self.disk.state.borrow_mut(), Access::Read(run.start));
            state.check(access)?;
            if run.end().0 > self.blocks()
                || run.addrs().any(|addr| state.unreadable.contains(&addr))
            {
                return Err(DiskError::io(access));
            }
            let mut buffer = Buffer::zeroed(run.bytes());
            for (addr, target) in run.addrs().zip(buffer.chunks_mut(BLOCK_BYTES)) {
                state.medium.current(addr).inspect(|block| target.copy_from_slice(block));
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
            self.transfer(run).await;
            self.delay().await;
            self.disk.state.borrow_mut().check(Access::Write(at))?;
            let write = self.disk.state.borrow_mut().accept(at, &data);
            self.delay().await;
            let mut state = self.disk.state.borrow_mut();
            if durability == Durability::Cached {
                return state.check(Access::Write(at));
            }
            state.check_flush(Access::Write(at))?;
            run.addrs().for_each(|addr| state.medium.persist(addr, write));
            Ok(())
        })
    }

    fn flush(&self) -> Pending<'_, Result<(), DiskError>> {
        Box::pin(async move {
            let through = self.disk.state.borrow().writes;
            self.delay().await;
            let mut state = self.disk.state.borrow_mut();
            state.check_flush(Access::Flush).map(|()| state.medium.persist_all(through))
        })
    }

    fn discard(&self, run: Run) -> Pending<'_, Result<(), DiskError>> {
        self.write(run.start, vec![SimDisk::DISCARDED; run.bytes()].into(), Durability::Cached)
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
