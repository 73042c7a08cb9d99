use std::cell::RefCell;

use fastrand::Rng;

use super::model::Model;
use super::*;

const GROUPS: u32 = 4;

/// The states that a group may be found in: the last acknowledged one and all since.
type History = Rc<RefCell<Vec<Model>>>;

async fn keep_changing(shard: Rc<Shard>, group: GroupId, history: History, mut random: Rng) {
    loop {
        let mut model = history.borrow().last().unwrap().clone();
        let call = model.step(&mut random);
        let stable = !matches!(call, Call::Write { stability: Stability::Unstable, .. });
        history.borrow_mut().push(model.clone());
        ask(&shard, group, call).await.unwrap();
        if stable || random.u8(..) < 30 && ask(&shard, group, Call::Commit).await.is_ok() {
            history.replace(vec![model.clone()]);
        }
        if random.u8(..) < 10 {
            assert!(
                Model::read_from(&shard, group).await == model,
                "a running shard differs from the model"
            );
        }
    }
}

/// Reads race with the changes, and must never meet a block that has been reused.
async fn keep_reading(host: plait_runtime::Host, shard: Rc<Shard>, group: GroupId) {
    for number in (0..3).cycle() {
        assert!(matches!(
            ask(&shard, group, read(number)).await,
            Ok(_) | Err(NodeError::NoSuchObject)
        ));
        host.sleep(Duration::from_micros(500)).await;
    }
}

fn crash_repeatedly(seed: u64) {
    let (mut rig, mut random) = (Rig::new(seed), Rng::with_seed(seed));
    let empty = rig.free_bytes();
    let histories: Vec<History> =
        (0..GROUPS).map(|_| Rc::new(RefCell::new(vec![Model::default()]))).collect();
    let groups = |rig: &Rig| {
        (0..GROUPS).map(GroupId).zip(rig.shards.clone().into_iter().cycle()).zip(&histories)
    };
    for round in 0..10 {
        let host = rig.process.host();
        for ((group, shard), history) in groups(&rig) {
            host.spawn(keep_changing(shard.clone(), group, history.clone(), random.fork()));
            host.spawn(keep_reading(host.clone(), shard, group));
        }
        rig.pass(Duration::from_micros(random.u64(..80_000)));
        // A kill leaves the disk's cache as it is, for a later power cut to lose.
        loop {
            if random.bool() {
                rig.cut_power()
            } else {
                rig.kill()
            }
            if random.bool() {
                break;
            }
            let open = rig.open();
            rig.process.host().spawn(async { drop(open.await.unwrap()) });
            rig.pass(Duration::from_micros(random.u64(..20_000)));
        }
        rig.restart().unwrap();
        for ((group, shard), history) in groups(&rig) {
            let found = rig.simulation.run(Model::read_from(&shard, group));
            assert!(
                history.borrow().contains(&found),
                "seed {seed}, round {round}: an acknowledged change is lost"
            );
            history.replace(vec![found]);
        }
    }
    for ((group, shard), history) in groups(&rig) {
        rig.simulation.run(ask(&shard, group, history.borrow()[0].removal())).unwrap();
    }
    rig.checkpoint();
    assert_eq!(rig.free_bytes(), empty, "seed {seed}: space has leaked");
}

#[test]
fn crashes_lose_no_acknowledged_change_and_leak_no_space() {
    let seeds = if std::env::var_os("PLAIT_SOAK").is_some() { 1000 } else { 40 };
    (0..seeds).for_each(crash_repeatedly);
}
