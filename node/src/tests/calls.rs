use super::*;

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
fn a_write_of_any_size_takes_effect_only_if_its_condition_holds() {
    let rig = Rig::new(1);
    rig.call(batch(vec![put("fence", "2")])).unwrap();
    for (number, length) in [(1, 10), (2, 200_000)] {
        let write = |token: &'static str| Call::Write {
            stamp: Default::default(),
            object: object(number),
            offset: 0,
            generation: Default::default(),
            stability: Stability::Stable,
            condition: Some(Condition { key: "fence".into(), value: Some(token.into()) }),
            data: vec![7; length].into(),
        };
        assert_eq!(rig.call(write("1")), Err(NodeError::ConditionFailed(0)));
        assert_eq!(rig.call(read(number)), Err(NodeError::NoSuchObject));
        assert!(rig.call(write("2")).is_ok() && rig.call(read(number)).is_ok());
    }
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
fn a_fence_refuses_older_epochs_across_a_restart() {
    let mut rig = Rig::new(1);
    let fence = Request::new(GroupId(1), Epoch(2), Call::Fence);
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
fn a_write_in_flight_lands_before_a_fence_or_not_at_all() {
    let outcomes = (0..40).map(|seed| {
        let mut rig = Rig::new(seed);
        let new = |rig: &Rig, call| {
            let shard = rig.shards[0].clone();
            async move { shard.handle(ClientId(1), Request::new(GroupId(1), Epoch(2), call)).await }
        };
        let old = ask(&rig.shards[0], GroupId(1), write(1, 0, vec![1; 1 << 18], Stability::Stable));
        let fence = async {
            rig.process.host().sleep(Duration::from_micros(seed * seed)).await;
            new(&rig, Call::Fence).await.unwrap();
            new(&rig, read(1)).await
        };
        let (written, seen) = rig.simulation.run(futures_lite::future::zip(old, fence));
        assert_eq!(
            written.as_ref().err(),
            seen.is_err().then_some(&NodeError::StaleEpoch(Epoch(2)))
        );
        rig.crash_and_restart();
        assert!(rig.simulation.run(new(&rig, read(1))) == seen, "seed {seed}");
        written.is_ok()
    });
    assert_eq!(
        outcomes.collect::<std::collections::BTreeSet<_>>().len(),
        2,
        "the race has one winner"
    );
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
fn a_small_durable_write_is_one_device_write_and_one_flush() {
    let rig = Rig::new(1);
    let before = (rig.medium.writes(), rig.medium.flushes());
    rig.call(write(1, 0, vec![1; 4096], Stability::Stable)).unwrap();
    assert_eq!((rig.medium.writes(), rig.medium.flushes()), (before.0 + 1, before.1 + 1));
}

#[test]
fn large_writes_cost_at_most_a_twentieth_more_than_their_size() {
    let rig = Rig::new(1);
    let before = rig.usage().traffic.written_bytes;
    for number in 0..32 {
        rig.call(write(number % 4, 0, vec![1; 1 << 20], Stability::Stable)).unwrap();
    }
    rig.checkpoint();
    let written = rig.usage().traffic.written_bytes - before;
    assert!((32 << 20..(32 << 20) * 105 / 100).contains(&written), "{written}");
}

#[test]
fn calls_over_a_limit_are_refused() {
    let rig = Rig::new(1);
    let calls = [
        Call::Get { keys: vec![vec![0; 513].into()] },
        batch(vec![Op::Put { key: "k".into(), value: vec![0; 1501].into() }]),
        batch(vec![put("k", ""); 4097]),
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
fn a_batch_fetches_the_blocks_that_it_changes_in_part_all_at_once() {
    let (rig, mut expected) = (Rig::new(1), vec![1; 50 * 4096]);
    rig.call(write(1, 0, expected.clone(), Stability::Stable)).unwrap();
    let edit = |offset: u64| {
        expected[offset as usize] = b'x';
        Op::Write { object: object(1), offset, data: "x".into() }
    };
    let (ops, host) = ((0..50 * 4096).step_by(4096).map(edit).collect(), rig.process.host());
    let began = host.now();
    rig.call(batch(ops)).unwrap();
    let (all, began) = (host.now() - began, host.now());
    rig.call(write(2, 0, vec![1; 1 << 17], Stability::Stable)).unwrap();
    assert!(all < 5 * (host.now() - began), "in virtual time, it took {all:?}");
    assert!(rig.call(read(1)) == Ok(Answer::Data(expected.into())));
}
