use super::*;

fn put(key: &'static str, value: &'static str) -> Op {
    Op::Put { key: key.into(), value: value.into() }
}

fn get(key: &'static str) -> Call {
    Call::Get { keys: vec![key.into()] }
}

fn value(value: Option<&'static str>) -> Reply {
    Ok(Answer::Values(vec![value.map(Bytes::from)]))
}

#[test]
fn a_batch_takes_effect_whole_and_only_if_its_conditions_hold() {
    let rig = Rig::new(1);
    let swap = |from: Option<&'static str>, to| {
        let conditions = vec![Condition { key: "k".into(), value: from.map(Bytes::from) }];
        rig.call(Call::Batch(Batch { conditions, ops: vec![put("k", to)], ..Batch::default() }))
            .map(drop)
    };
    assert_eq!(swap(None, "1"), Ok(()));
    assert_eq!(swap(None, "2"), Err(NodeError::ConditionFailed(0)));
    assert_eq!(swap(Some("1"), "3"), Ok(()));
    let failing = vec![put("k", "4"), Op::Clone { source: object(1), target: object(2) }];
    assert_eq!(rig.call(batch(failing)), Err(NodeError::NoSuchObject));
    assert_eq!(rig.call(get("k")), value(Some("3")));
}

#[test]
fn a_scan_keeps_to_its_bounds_limit_and_group() {
    let rig = Rig::new(1);
    rig.call(batch(["a", "b", "c", "d"].map(|key| put(key, "")).into())).unwrap();
    rig.simulation.run(ask(&rig.shards[0], GroupId(2), batch(vec![put("e", "")]))).unwrap();
    let rows = [
        ("", "", 9, "abcd"),
        ("b", "d", 9, "bc"),
        ("b", "", 2, "bc"),
        ("c", "b", 9, ""),
        ("", "", 0, ""),
    ];
    for (from, to, limit, expected) in rows {
        let Ok(Answer::Scanned(found)) =
            rig.call(Call::Scan { from: from.into(), to: to.into(), limit })
        else {
            panic!()
        };
        assert_eq!(
            found.into_iter().flat_map(|(key, _)| key).collect::<Vec<_>>(),
            expected.as_bytes()
        );
    }
}

#[test]
fn no_answer_shows_a_batch_that_a_power_cut_can_undo() {
    for (seed, (query, answer)) in (0..20)
        .zip([(get("k"), value(Some("v"))), (read(1), Ok(Answer::Data("x".into())))].iter().cycle())
    {
        let mut rig = Rig::new(seed);
        let (shard, ops) = (
            rig.shards[0].clone(),
            vec![put("k", "v"), Op::Write { object: object(1), offset: 0, data: "x".into() }],
        );
        rig.process.host().spawn(async move { drop(ask(&shard, GroupId(1), batch(ops)).await) });
        rig.pass(Duration::from_nanos(1));
        assert_eq!(rig.call(query.clone()), *answer);
        rig.crash_and_restart();
        assert_eq!(rig.call(query.clone()), *answer);
    }
}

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
fn a_fence_refuses_older_epochs_across_a_restart() {
    let mut rig = Rig::new(1);
    let fence = Request { group: GroupId(1), epoch: Epoch(2), call: Call::Fence };
    rig.simulation.run(rig.shards[0].handle(ClientId(0), fence)).unwrap();
    rig.crash_and_restart();
    for call in [
        get("k"),
        read(1),
        write(1, 0, "x", Stability::Stable),
        batch(vec![]),
        Call::Commit,
        Call::Fence,
    ] {
        assert_eq!(rig.call(call), Err(NodeError::StaleEpoch(Epoch(2))));
    }
}

#[test]
fn the_verifier_changes_with_each_restart() {
    let mut rig = Rig::new(1);
    let verifier = rig.call(write(1, 0, "x", Stability::Unstable)).unwrap();
    assert_eq!(rig.call(Call::Commit).unwrap(), verifier);
    rig.crash_and_restart();
    assert_ne!(rig.call(Call::Commit).unwrap(), verifier);
}

#[test]
fn a_small_durable_write_is_one_device_write() {
    let rig = Rig::new(1);
    let before = rig.medium.writes();
    rig.call(write(1, 0, vec![1; 4096], Stability::Stable)).unwrap();
    assert_eq!(rig.medium.writes() - before, 1);
}

#[test]
fn calls_over_a_limit_are_refused() {
    let rig = Rig::new(1);
    let calls = [
        Call::Get { keys: vec![vec![0; 513].into()] },
        batch(vec![Op::Put { key: "k".into(), value: vec![0; 1501].into() }]),
        batch(vec![put("k", ""); 1025]),
        batch(vec![Op::Punch { object: object(1), offset: u64::MAX, length: 2 }]),
        batch(vec![Op::Write { object: object(1), offset: 0, data: vec![1; 300 << 10].into() }]),
        write(1, limits::OBJECT_BYTES_MAX, "x", Stability::Stable),
        Call::Read { object: object(1), offset: 0, length: u32::MAX },
    ];
    for call in calls {
        assert!(matches!(rig.call(call), Err(NodeError::TooLarge(_))));
    }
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
fn a_failed_flush_stops_the_shard() {
    let rig = Rig::new(1);
    for fail in [true, false] {
        rig.medium.fail_flushes(fail);
        assert!(matches!(rig.call(batch(vec![put("k", "v")])), Err(NodeError::Stopped(_))));
        assert!(matches!(rig.call(get("k")), Err(NodeError::Stopped(_))));
    }
}
