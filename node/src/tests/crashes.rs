//! Power cuts, kills and failing calls, under load and during recovery.

use fastrand::Rng;
use plait_runtime::Checksum;

use super::workload::{NEEDLESS_ERROR, Schedule, Workload};
use super::*;

/// Each ends in a power cut. Kills, and crashes during recovery, come on top.
const ROUNDS: u64 = 10;

/// Returns a fingerprint of the run.
pub(super) fn crash_repeatedly(seed: u64) -> (u64, Checksum) {
    let (mut rig, mut random, workload) = (Rig::new(seed), Rng::with_seed(seed), Workload::new());
    let (empty, mut power_cuts) = (rig.free_bytes(), 0);
    while power_cuts < ROUNDS {
        load_until_trouble(&rig, &workload, &mut random);
        power_cuts += u64::from(stop(&mut rig, &mut random));
        while random.bool() {
            recover_until_trouble(&rig, &mut random);
            stop(&mut rig, &mut random);
        }
        workload.errors_allowed.set(false);
        if random.u8(..) < 64 {
            assert!(!rig.inspect().unwrap().is_damaged(), "{NEEDLESS_ERROR}: inspect found damage");
        }
        rig.restart().unwrap_or_else(|error| panic!("{NEEDLESS_ERROR}: {error}"));
        workload.check(&rig);
    }
    workload.remove_all(&rig);
    rig.checkpoint();
    assert_eq!(rig.free_bytes(), empty, "space has leaked");
    let digest = std::cell::Cell::new(Checksum::of(&[]));
    rig.medium.find(|block| digest.replace(digest.get().and(block)).0 == 0);
    (rig.medium.writes(), digest.get())
}

fn load_until_trouble(rig: &Rig, workload: &Workload, random: &mut Rng) {
    let host = rig.process.host();
    rig.shards.iter().for_each(|shard| host.spawn(shard.clone().discard_freed()));
    // After a rest of this length, discards race with the calls.
    let rest_until = Duration::from_secs(if random.u8(..) < 64 { 5 } else { 0 });
    workload.start(rig, Schedule { rest_from: Duration::from_millis(10), rest_until }, random);
    rig.pass(rest_until);
    match random.u8(..4) {
        0 => rig.pass(Duration::from_micros(random.u64(..80_000))),
        1 => {
            workload.errors_allowed.set(true);
            rig.medium.fail_calls(random.u32(10..300));
            rig.pass(Duration::from_micros(random.u64(..80_000)));
        }
        _ => {
            rig.medium.spoil_write(random.u64(..300), Mishap::Halt);
            rig.simulation.run(rig.medium.halted());
        }
    }
}

fn recover_until_trouble(rig: &Rig, random: &mut Rng) {
    let (open, failing) = (rig.open(), random.u8(..) < 64);
    rig.process.host().spawn(async move {
        if let (Err(error), false) = (open.await, failing) {
            panic!("{NEEDLESS_ERROR}: {error}");
        }
    });
    if failing {
        rig.medium.fail_calls(20);
    }
    rig.medium.spoil_write(random.u64(..40), Mishap::Halt);
    rig.pass(Duration::from_micros(random.u64(..40_000)));
}

/// True for a power cut. A kill leaves the disk's cache as it is, for a later one to lose.
fn stop(rig: &mut Rig, random: &mut Rng) -> bool {
    let power_cut = random.u8(..) < 170;
    if power_cut {
        rig.cut_power()
    } else {
        rig.kill()
    }
    rig.medium.revive();
    power_cut
}

#[test]
fn crashes_lose_no_acknowledged_change_and_leak_no_space() {
    for seed in seeds(400 / ROUNDS, 10_000 / ROUNDS) {
        with_seed(seed, crash_repeatedly);
    }
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(crash_repeatedly(3), crash_repeatedly(3));
    assert_ne!(crash_repeatedly(3), crash_repeatedly(4));
}
