use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use plait_blockdev::{BlockAddr, Run, SimDisk};
use plait_runtime::sim::{Process, Simulation};

use crate::*;

const REGION: Region = Region(Run { start: BlockAddr(3), blocks: 64 });
const INCARNATION: Incarnation = Incarnation(7);

struct Rig {
    simulation: Simulation,
    medium: SimDisk,
    process: Process,
    journal: Rc<Journal>,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let (simulation, medium) = (Simulation::new(seed), SimDisk::new(100, seed));
        let process = simulation.process();
        let host = process.host();
        let journal = Journal::open(&host, medium.attach(&host), REGION, INCARNATION, Position(0));
        Self { simulation, medium, process, journal }
    }

    fn commit(&self, number: u64) {
        self.simulation.run(self.journal.sync(append(&self.journal, number))).unwrap();
    }

    fn pass(&self, time: Duration) {
        self.simulation.run(self.simulation.process().host().sleep(time));
    }

    fn crash_and_replay(
        &self,
        incarnation: Incarnation,
        tail: Position,
    ) -> Result<Vec<Record>, ReplayError> {
        self.process.kill();
        self.medium.cut_power();
        let disk = self.medium.attach(&self.simulation.process().host());
        let (mut replay, mut records) =
            (Replay::new(&*disk, REGION, incarnation, tail), Vec::new());
        while let Some(frame) = self.simulation.run(replay.next_frame())? {
            records.extend(frame);
        }
        Ok(records)
    }
}

fn record(number: u64) -> Record {
    Record::OpenIntention {
        group: 1,
        id: number.into(),
        plan: vec![1; number as usize * 977 % 9000].into(),
    }
}

fn append(journal: &Journal, number: u64) -> Lsn {
    journal.append(Entry::new(&[record(number)]), Ordering::SelfContained)
}

#[test]
fn torn_tail_keeps_every_acknowledged_record() {
    for seed in 0..300 {
        let rig = Rig::new(seed);
        let acknowledged = Rc::new(Cell::new(0));
        let tail = Rc::new(Cell::new((Position(0), 0)));
        let (journal, count, trimmed) = (rig.journal.clone(), acknowledged.clone(), tail.clone());
        rig.process.host().spawn(async move {
            for number in 0.. {
                if journal.fullness() >= 0.5 {
                    trimmed.set((journal.cut(), number));
                    journal.trim(trimmed.get().0);
                }
                journal.sync(append(&journal, number)).await.unwrap();
                count.set(number + 1);
            }
        });
        rig.pass(Duration::from_micros(seed * 97));
        let (position, first) = tail.get();
        let records = rig.crash_and_replay(INCARNATION, position).unwrap();
        let end = first + records.len() as u64;
        assert!(end >= acknowledged.get(), "seed {seed}");
        assert!(records == (first..end).map(record).collect::<Vec<_>>(), "seed {seed}");
    }
}

#[test]
fn appends_that_wait_together_share_one_write() {
    let rig = Rig::new(1);
    let waits = (0..8).map(|number| rig.journal.sync(append(&rig.journal, number)));
    assert!(rig.simulation.run(join_all(waits)).iter().all(Result::is_ok));
    assert_eq!(rig.medium.writes(), 1);
}

#[test]
fn an_entry_that_nobody_waits_for_is_written_soon() {
    let rig = Rig::new(1);
    append(&rig.journal, 1);
    rig.pass(Duration::from_secs(1));
    assert_eq!(rig.crash_and_replay(INCARNATION, Position(0)), Ok(vec![record(1)]));
}

#[test]
fn damage_in_the_middle_is_reported() {
    for bit in [0, 100, 400] {
        let rig = Rig::new(1);
        (1..4).for_each(|number| rig.commit(number));
        rig.medium.flip_bit(REGION.0.start.plus(1), bit);
        let damaged = ReplayError::Damaged { at: Position(1), later: Position(2) };
        assert_eq!(rig.crash_and_replay(INCARNATION, Position(0)), Err(damaged));
    }
}

#[test]
fn damage_to_the_last_frame_of_an_idle_log_is_reported() {
    let rig = Rig::new(1);
    rig.commit(1);
    rig.pass(Duration::from_secs(1));
    rig.medium.flip_bit(REGION.0.start, 400);
    assert!(matches!(
        rig.crash_and_replay(INCARNATION, Position(0)),
        Err(ReplayError::Damaged { .. })
    ));
}

#[test]
fn an_unreadable_block_is_an_error_within_the_log_and_harmless_past_its_end() {
    // The two frames take a block each.
    for block in [0, 1, 2, 3, 15, 16, 63] {
        let rig = Rig::new(1);
        (1..3).for_each(|number| rig.commit(number));
        rig.medium.make_unreadable(REGION.0.start.plus(block));
        match rig.crash_and_replay(INCARNATION, Position(0)) {
            Ok(records) => assert!(block > 2 && records == [record(1), record(2)]),
            Err(error) => assert!(block <= 2 && matches!(error, ReplayError::Disk(_))),
        }
    }
}

#[test]
fn frames_of_another_incarnation_are_not_replayed() {
    let rig = Rig::new(1);
    (1..4).for_each(|number| rig.commit(number));
    assert_eq!(rig.crash_and_replay(Incarnation(8), Position(0)), Ok(vec![]));
}

#[test]
fn nothing_is_acknowledged_after_a_failed_flush() {
    let rig = Rig::new(1);
    for (number, fail) in [(1, true), (2, false)] {
        rig.medium.fail_flushes(fail);
        assert!(rig.simulation.run(rig.journal.sync(append(&rig.journal, number))).is_err());
    }
}

#[test]
fn a_full_log_has_room_again_after_a_trim() {
    let rig = Rig::new(1);
    let entry = Entry::new(&[record(9)]);
    while rig.journal.room_for(&entry) == Room::Now {
        rig.commit(9);
    }
    assert_eq!(rig.journal.room_for(&entry), Room::AfterTrim);
    rig.journal.trim(rig.journal.cut());
    assert_eq!(rig.journal.room_for(&entry), Room::Now);
    assert_eq!(rig.journal.room_for(&Entry::new(&vec![record(9); 8])), Room::Never);
}
