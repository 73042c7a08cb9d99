//! Flipped bits, writes that are lost or go astray, and flushes that fail.

use fastrand::Rng;
use plait_journal::ReplayError;

use super::workload::{Schedule, Workload};
use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Unharmed,
    DataLost,
    JournalLost,
}

/// Damages a busy device. Whatever is hit, no call gets wrong bytes, and scrub and inspect know of
/// all that a read can meet.
pub(super) fn damage_at_random(seed: u64) -> Outcome {
    let (mut rig, mut random, workload) = (Rig::new(seed), Rng::with_seed(seed), Workload::new());
    let (busy, ever) = (Duration::from_millis(60), Duration::from_secs(3000));
    workload.errors_allowed.set(true);
    workload.start(&rig, Schedule { rest_from: busy, rest_until: ever }, &mut random);
    for _ in 0..3 {
        rig.pass(busy / 4);
        let written = rig.medium.find(|block| block.iter().any(|&byte| byte != 0));
        let victim = written[random.usize(..written.len())];
        match random.u8(..3) {
            0 => rig.medium.flip_bit(victim, random.usize(..4096 * 8)),
            1 => rig.medium.spoil_write(random.u64(..20), Mishap::Lost),
            _ => rig.medium.spoil_write(random.u64(..20), Mishap::Misdirected(victim)),
        }
    }
    rig.pass(busy);
    rig.medium.revive();
    // Until an idle journal has vouched for its last frame, the loss of that looks like a torn write.
    rig.pass(Duration::from_secs(1));
    if random.bool() {
        rig.checkpoint();
    }
    rig.cut_power();
    // Checkpoints have mended most of what hit a journal so far, so hit the frames that are left.
    for (shard, report) in (0..).zip(rig.inspect().unwrap().shards) {
        let (ring, blocks) = (LAYOUT.journal(shard).0, report.journal.used_bytes / 4096);
        if blocks > 0 && random.bool() {
            let position = report.journal.tail + random.u64(..blocks);
            rig.medium.flip_bit(ring.start.plus(position % ring.blocks), random.usize(..32 * 8));
        }
    }
    let damaged = rig.inspect().unwrap().is_damaged();
    if let Err(error) = rig.restart() {
        assert!(
            damaged && matches!(error, ShardError::Journal(ReplayError::Damaged { .. })),
            "{error}"
        );
        return Outcome::JournalLost;
    }
    let lost = workload.check(&rig) > 0;
    let reported = rig.scrub().iter().any(|finding| !matches!(finding, Finding::BadCopy { .. }));
    assert!(damaged || !lost, "inspect missed the damage");
    assert_eq!(reported, lost, "scrub and the reads disagree");
    rig.cut_power();
    assert_eq!(rig.inspect().unwrap().is_damaged(), lost, "scrub left something to repair");
    if lost { Outcome::DataLost } else { Outcome::Unharmed }
}

#[test]
fn damage_anywhere_is_an_error_or_harmless_and_never_wrong_bytes() {
    let outcomes: Vec<_> = seeds(100, 3000).map(|seed| with_seed(seed, damage_at_random)).collect();
    for outcome in [Outcome::Unharmed, Outcome::DataLost, Outcome::JournalLost] {
        assert!(outcomes.len() == 1 || outcomes.contains(&outcome), "no run was {outcome:?}");
    }
}

#[test]
fn a_lost_or_misdirected_write_fails_just_the_data_concerned() {
    for misdirected in [false, true] {
        let rig = Rig::new(1);
        let data =
            |number: u64| Bytes::from(vec![number as u8; if number == 3 { 1 << 17 } else { 4096 }]);
        let store = |number| rig.call(write(number, 0, data(number), Stability::Stable)).unwrap();
        store(1);
        store(2);
        rig.checkpoint();
        let mishap = if misdirected { Mishap::Misdirected(rig.block_of(1)) } else { Mishap::Lost };
        rig.medium.spoil_write(0, mishap);
        store(3);
        for (number, hit) in [(1, misdirected), (2, false), (3, true)] {
            match rig.call(read(number)) {
                Err(NodeError::Io(_)) => assert!(hit),
                reply => assert!(!hit && reply == Ok(Answer::Data(data(number)))),
            }
        }
    }
}

#[test]
fn damage_in_the_middle_of_the_journal_keeps_the_shard_from_starting() {
    let mut rig = Rig::new(1);
    for key in ["first", "second", "third"] {
        rig.call(batch(vec![put(key, "v")])).unwrap();
    }
    rig.cut_power();
    let frame = rig.medium.find(|block| block.windows(6).any(|bytes| bytes == b"second"))[0];
    rig.medium.flip_bit(frame, 300);
    assert!(matches!(rig.restart(), Err(ShardError::Journal(ReplayError::Damaged { .. }))));
    // The attempt has changed nothing.
    rig.medium.flip_bit(frame, 300);
    rig.restart().unwrap();
    assert_eq!(rig.call(get("third")), value(Some("v")));
}

#[test]
fn a_flipped_bit_fails_just_the_reads_that_meet_it() {
    let rig = Rig::new(1);
    (1..3).for_each(|number| {
        drop(rig.call(write(number, 0, vec![number as u8; 4096], Stability::Stable)))
    });
    rig.checkpoint();
    rig.medium.flip_bit(rig.medium.find(|block| block == [1; 4096])[0], 9);
    assert!(matches!(rig.call(read(1)), Err(NodeError::Io(_))));
    assert!(matches!(rig.call(write(1, 1, "x", Stability::Stable)), Err(NodeError::Io(_))));
    assert_eq!(rig.call(read(2)), Ok(Answer::Data(vec![2; 4096].into())));
}

#[test]
fn one_bad_copy_of_a_label_or_superblock_is_survived_and_two_are_reported() {
    let mut rig = Rig::new(1);
    rig.call(batch(vec![put("k", "v")])).unwrap();
    for copy in [Layout::labels(LAYOUT.blocks), LAYOUT.superblocks(0)].concat() {
        rig.cut_power();
        rig.medium.flip_bit(copy, 300);
        rig.restart().unwrap();
        assert_eq!(rig.call(get("k")), value(Some("v")));
    }
    rig.cut_power();
    LAYOUT.superblocks(0).into_iter().for_each(|copy| rig.medium.flip_bit(copy, 300));
    assert_eq!(rig.restart(), Err(ShardError::NoSuperblock(0)));
}

#[test]
fn a_checkpoint_that_one_start_could_not_read_is_not_taken_by_the_next() {
    let mut rig = Rig::new(1);
    let [newer, older] = LAYOUT.superblocks(1);
    let contents = |rig: &Rig, addr| {
        let mut found = Vec::new();
        rig.medium.tamper(addr, |block| found = block.to_vec());
        found
    };
    // Shard 1 has died between the two copies of its superblock.
    let before = contents(&rig, older);
    rig.simulation.run(ask(&rig.shards[1], GroupId(1), batch(vec![put("k", "v")]))).unwrap();
    rig.checkpoint();
    rig.cut_power();
    rig.medium.tamper(older, |block| block.copy_from_slice(&before));
    let after = contents(&rig, newer);

    // The next start misses the newer, and so takes its pages for free. Only shard 0 gets going.
    rig.medium.flip_bit(newer, 300);
    let missed = contents(&rig, newer);
    let (host, volume) = (rig.process.host(), Volume::new(LABEL));
    let recover = |shard| volume.recover(&host, rig.medium.attach(&host), shard, 0);
    let [first, _] = [0, 1].map(|shard| rig.simulation.run(recover(shard)).unwrap());
    rig.shards = vec![rig.simulation.run(first.start()).unwrap()];
    let mut number = 0;
    while rig.call(write(number, 0, vec![7; 128 << 10], Stability::Stable)).is_ok() {
        number += 1;
    }
    rig.cut_power();

    // The trouble with that block has passed.
    if contents(&rig, newer) == missed {
        rig.medium.tamper(newer, |block| block.copy_from_slice(&after));
    }
    rig.restart().unwrap();
    assert_eq!(rig.simulation.run(ask(&rig.shards[1], GroupId(1), get("k"))), value(Some("v")));
    assert_eq!(rig.scrub(), []);
}

/// Another shard may have reused the blocks that it takes.
#[test]
fn a_frame_that_one_start_took_for_torn_is_not_replayed_by_the_next() {
    let mut rig = Rig::new(1);
    rig.call(batch(vec![put("misread", "v")])).unwrap();
    rig.cut_power();
    let holding = |rig: &Rig| rig.medium.find(|block| block.windows(7).any(|it| it == b"misread"));
    rig.medium.flip_bit(holding(&rig)[0], 300);
    let (host, volume) = (rig.process.host(), Volume::new(LABEL));
    rig.simulation.run(volume.recover(&host, rig.medium.attach(&host), 0, 0)).unwrap();
    rig.cut_power();

    // The trouble with that block has passed.
    holding(&rig).into_iter().for_each(|frame| rig.medium.flip_bit(frame, 300));
    rig.restart().unwrap();
    assert_eq!(rig.call(get("misread")), value(None));
}

#[test]
fn the_loss_of_any_one_write_of_a_checkpoint_is_survived() {
    for skipped in 0..10 {
        let mut rig = Rig::new(1);
        rig.call(batch(vec![put("k", "v")])).unwrap();
        rig.pass(Duration::from_secs(1));
        rig.medium.spoil_write(skipped, Mishap::Lost);
        rig.checkpoint();
        rig.medium.revive();
        rig.crash_and_restart();
        assert_eq!(rig.call(get("k")), value(Some("v")));
    }
}

#[test]
fn a_failed_flush_stops_the_shard() {
    let rig = Rig::new(1);
    for fail in [true, false] {
        rig.medium.fail_flushes(fail);
        assert!(matches!(rig.call(batch(vec![put("k", "v")])), Err(NodeError::Stopped(_))));
        assert!(matches!(rig.call(get("k")), Err(NodeError::Stopped(_))));
    }
}

#[test]
fn a_flush_that_failed_for_one_shard_is_followed_by_no_acknowledgement_from_another() {
    let rig = Rig::new(1);
    let other = |call| rig.simulation.run(ask(&rig.shards[1], GroupId(1), call));
    other(write(1, 0, vec![1; 1 << 17], Stability::Unstable)).unwrap();
    rig.medium.fail_flushes(true);
    assert!(rig.call(batch(vec![put("k", "v")])).is_err());
    rig.medium.fail_flushes(false);
    assert!(matches!(other(Call::Commit), Err(NodeError::Stopped(_))));
}
