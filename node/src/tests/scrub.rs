use super::*;

/// A shard with an index of several pages, and objects 1 and 2 full of their numbers.
fn stocked() -> Rig {
    let rig = Rig::new(1);
    let puts = (0..40).map(|number| put(format!("key {number}"), vec![b'v'; 500]));
    rig.call(batch(puts.collect())).unwrap();
    for number in 1..=2 {
        rig.call(write(number, 8192, vec![number as u8; 4096], Stability::Stable)).unwrap();
    }
    rig.checkpoint();
    rig
}

/// Both copies of the leaf that holds `key 25`.
fn leaf(rig: &Rig) -> Vec<BlockAddr> {
    let holds_key = |block: &[u8]| block[0] == 1 && block.windows(7).any(|part| part == b"key 25v");
    let mut copies = rig.medium.find(holds_key);
    copies.retain(|&addr| addr >= LAYOUT.data().start);
    assert_eq!(copies.len(), 2);
    copies
}

#[test]
fn one_bad_copy_of_anything_is_survived_reported_and_replaced() {
    let places = |rig: &Rig| {
        let (_, bitmap) = rig.shards[0].store.map.borrow().next_bitmap(0).unwrap();
        [&Layout::labels(LAYOUT.blocks)[..], &LAYOUT.superblocks(0), &leaf(rig), &bitmap.addrs]
            .concat()
    };
    for (place, unreadable) in (0..8).flat_map(|place| [(place, false), (place, true)]) {
        let mut rig = stocked();
        rig.crash_and_restart();
        let addr = places(&rig)[place];
        if unreadable {
            rig.medium.make_unreadable(addr)
        } else {
            rig.medium.flip_bit(addr, 300)
        }
        assert!(rig.inspect().unwrap().is_damaged());
        assert!(rig.call(get("key 25")).is_ok());
        // The checkpoint that starts a pass replaces the bitmap before scrub gets to it.
        let findings = rig.scrub();
        assert!(
            findings == [Finding::BadCopy { block: addr.0 }] || place >= 6 && findings.is_empty()
        );
        assert_eq!(rig.scrub(), []);
        rig.cut_power();
        assert!(!rig.inspect().unwrap().is_damaged());
    }
}

#[test]
fn a_lost_page_is_reported_and_the_rest_is_served() {
    let mut rig = stocked();
    let copies = leaf(&rig);
    rig.cut_power();
    copies.iter().for_each(|&addr| rig.medium.flip_bit(addr, 300));
    rig.restart().unwrap();
    assert!(
        matches!(rig.scrub()[..], [Finding::LostPage { blocks }] if blocks.contains(&copies[0].0))
    );
    assert!(matches!(rig.call(get("key 25")), Err(NodeError::Io(_))));
    assert!(rig.call(get("key 9")).is_ok() && rig.call(read(1)).is_ok());
}

#[test]
fn lost_data_is_reported_until_it_is_overwritten() {
    let rig = stocked();
    rig.medium.flip_bit(rig.block_of(2), 9);
    let lost =
        Finding::LostData { group: GroupId(1), object: object(2), offset: 8192, length: 4096 };
    assert_eq!((rig.scrub(), rig.usage().lost_blocks), (vec![lost], 1));
    rig.call(write(2, 8192, vec![3; 4096], Stability::Stable)).unwrap();
    assert_eq!((rig.scrub(), rig.usage().lost_blocks), (vec![], 0));
}

#[test]
fn the_background_scrub_keeps_to_its_rate_resumes_and_finds_damage() {
    const RATE: u64 = 64 << 10;
    let mut rig = stocked();
    rig.call(write(0, 0, vec![9; 4 << 20], Stability::Stable)).unwrap();
    rig.medium.flip_bit(rig.block_of(2), 9);
    let run = |rig: &Rig, seconds| {
        let schedule = ScrubSchedule {
            bytes_per_second: (RATE * u64::from(LAYOUT.shards)).try_into().unwrap(),
            pause: Duration::from_hours(1),
        };
        rig.process.host().spawn(rig.shards[0].clone().scrub_regularly(schedule));
        let before = rig.usage().traffic.read_bytes;
        rig.pass(Duration::from_secs(seconds));
        rig.usage().traffic.read_bytes - before
    };
    let read = run(&rig, 40);
    assert!((RATE * 32..RATE * 48).contains(&read), "{read}");
    assert_eq!(rig.usage().lost_blocks, 0);
    rig.checkpoint();
    rig.crash_and_restart();
    run(&rig, 40);
    assert_eq!(rig.usage().lost_blocks, 1);
    rig.crash_and_restart();
    assert_eq!((run(&rig, 3000), rig.usage().lost_blocks), (0, 1));
    rig.pass(Duration::from_secs(1000));
    assert!(rig.usage().traffic.read_bytes > 4 << 20);
}
