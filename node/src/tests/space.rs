//! Full devices, and what becomes of freed space.

use super::*;

#[test]
fn upkeep_on_a_full_device_leaves_room_to_delete() {
    let rig = Rig::new(1);
    let mut count = 0u32;
    for purpose in [Purpose::Growth, Purpose::Upkeep] {
        let grow = |number: u32| Batch {
            ops: vec![Op::Put {
                key: number.to_be_bytes().to_vec().into(),
                value: vec![1; 1500].into(),
            }],
            purpose,
            ..Batch::default()
        };
        let before = count;
        while rig.call(Call::Batch(grow(count))).is_ok() {
            count += 1;
        }
        assert!(count > before);
    }
    let deletes = (0..count)
        .step_by(200)
        .map(|number| Op::Delete { key: number.to_be_bytes().to_vec().into() });
    rig.call(batch(deletes.collect())).unwrap();
}

#[test]
fn either_shard_can_fill_the_device_which_then_restarts_deletes_and_refills() {
    let mut rig = Rig::new(1);
    let capacity = rig.free_bytes();
    for (shard, size) in [(0, 60 << 10), (1, 200 << 10), (0, 5000)] {
        let call = |rig: &Rig, call| rig.simulation.run(ask(&rig.shards[shard], GroupId(1), call));
        let data = Bytes::from(vec![7; size]);
        let mut count = 0;
        while call(&rig, write(count, 0, data.clone(), Stability::Stable))
            .inspect_err(|error| assert_eq!(*error, NodeError::NoSpace))
            .is_ok()
        {
            count += 1;
        }
        assert!(count * size.next_multiple_of(4096) as u64 > capacity * 9 / 10);
        rig.crash_and_restart();
        for number in 0..count {
            assert_eq!(call(&rig, read(number)), Ok(Answer::Data(data.clone())));
            call(&rig, batch(vec![Op::Remove { object: object(number) }])).unwrap();
        }
    }
}

#[test]
fn freed_space_is_discarded_and_live_data_is_not() {
    let rig = Rig::new(1);
    rig.process.host().spawn(rig.shards[0].clone().discard_freed());
    for number in 1..=3 {
        rig.call(write(number, 0, vec![number as u8; 2 << 20], Stability::Stable)).unwrap();
    }
    rig.call(batch(vec![Op::Remove { object: object(2) }])).unwrap();
    rig.checkpoint();
    let free = rig.free_bytes();
    rig.pass(Duration::from_secs(30));
    rig.checkpoint();
    // Only whole, aligned runs of 64 blocks are discarded.
    let discarded = rig.medium.find(|block| block == [SimDisk::DISCARDED; 4096]).len();
    assert!((512 - 64..=512).contains(&discarded), "{discarded}");
    assert_eq!(rig.free_bytes(), free);
    for number in [1, 3] {
        assert!(rig.call(read(number)) == Ok(Answer::Data(vec![number as u8; 2 << 20].into())));
    }
}

fn key(number: u32) -> Bytes {
    number.to_be_bytes().to_vec().into()
}

#[test]
fn deletes_that_come_all_at_once_to_the_shards_of_a_full_device_all_succeed() {
    let mut rig = Rig::new(1);
    rig.cache_bytes = 64 << 20;
    rig.crash_and_restart();
    let call = |number: u32, op| ask(&rig.shards[number as usize % 2], GroupId(1), batch(vec![op]));
    let put =
        |&number: &u32| call(number, Op::Put { key: key(number), value: vec![1; 1000].into() });
    let count = (0..).take_while(|number| rig.simulation.run(put(number)).is_ok()).count() as u32;
    // One from each page, which frees nothing yet.
    let deletes = (0..count).step_by(5).map(|number| call(number, Op::Delete { key: key(number) }));
    let replies = rig.simulation.run(futures_util::future::join_all(deletes));
    assert!(replies.len() > 500);
    assert_eq!(replies.iter().filter(|reply| reply.is_err()).count(), 0);
}

#[test]
fn punches_that_free_nothing_leave_room_to_delete() {
    let rig = Rig::new(1);
    let fill = |&number: &u64| {
        rig.call(write(number, 0, vec![1; 4 << 20 >> number.min(8)], Stability::Stable))
    };
    fill(&0).unwrap();
    rig.call(batch(vec![Op::Clone { source: object(0), target: object(1) }])).unwrap();
    let end = (2..).find(|number| fill(number).is_err()).unwrap();
    let punch = |block: u64| Op::Punch { object: object(1), offset: block * 4096, length: 10 };
    assert!((0..1024).any(|block| rig.call(batch(vec![punch(block)])) == Err(NodeError::NoSpace)));
    let removals = (0..end).map(|number| Op::Remove { object: object(number) });
    rig.call(batch(removals.collect())).unwrap();
}
