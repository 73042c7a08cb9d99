//! What the decoders make of formats from the future, and of real blocks that have been mangled.

use std::cell::RefCell;
use std::sync::LazyLock;

use fastrand::Rng;
use plait_journal::Ordering;
use plait_runtime::Checksum;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use super::workload::{Schedule, Workload};
use super::*;
use crate::shard::Caller;

#[test]
fn an_unknown_version_or_feature_is_refused_by_name() {
    for (offset, byte, name) in
        [(12, 2, "format version 2"), (17, 0b101, "feature 8 and feature 10")]
    {
        for copies in [Layout::labels(LAYOUT.blocks), LAYOUT.superblocks(1)] {
            let mut rig = Rig::new(1);
            rig.cut_power();
            // One copy is enough: an upgrade may have been cut short.
            rig.medium.tamper(copies[1], |block| {
                block[offset] = byte;
                let checksum = Checksum::of(&block[12..]);
                block[8..12].copy_from_slice(&checksum.0.to_le_bytes());
            });
            let writes = rig.medium.writes();
            assert!(rig.restart().unwrap_err().to_string().contains(name));
            assert_eq!(rig.medium.writes(), writes);
        }
    }
}

#[test]
fn an_unknown_codec_is_refused_by_name() {
    let rig = Rig::new(1);
    rig.call(write(1, 0, "x", Stability::Stable)).unwrap();
    let (shard, key) = (&rig.shards[0], keys::extent(GroupId(1), object(1), 0));
    let recode = shard.plan(Caller { group: GroupId(1), epoch: Epoch(1) }, |mut draft| {
        let mut extent = draft.get(&key)?.unwrap().to_vec();
        extent[24] = 7;
        draft.put(key.clone(), extent);
        shard.commit(draft, Ordering::SelfContained)
    });
    rig.simulation.run(recode).unwrap();
    for call in [read(1), write(1, 0, "y", Stability::Stable)] {
        assert!(rig.call(call).unwrap_err().to_string().contains("codec 7"));
    }
}

/// What a busy device holds: blocks, the contents of those that have a header, and index entries.
static SAMPLES: LazyLock<[Vec<Vec<u8>>; 4]> = LazyLock::new(|| {
    let rig = Rig::new(1);
    let rest = Schedule { rest_from: Duration::ZERO, rest_until: Duration::ZERO };
    Workload::new().start(&rig, rest, &mut Rng::with_seed(1));
    rig.pass(Duration::from_millis(100));
    let [fixed, frames, pages, mut entries] = [const { RefCell::new(Vec::new()) }; 4];
    rig.medium.find(|block| {
        match block {
            [b'P', b'L', b'A', b'I', b'T', ..] => fixed.borrow_mut().push(block[24..200].to_vec()),
            [b'P', b'L', b'J', b'1', low, high @ 0..15, 0, 0, ..] => {
                let body_bytes = usize::from(u16::from_le_bytes([*low, *high]));
                frames.borrow_mut().push(block[32..][..body_bytes].to_vec());
            }
            [0..3, 0..3, ..] => pages.borrow_mut().push(block.to_vec()),
            _ => {}
        }
        false
    });
    let mut next = Some(Bytes::from_static(&[keys::Table::Intentions as u8]));
    while let Some(from) = next {
        let visit = rig.simulation.run(rig.shards[0].store.index.visit(&from));
        let framed = |(key, value): &(Bytes, Bytes)| [&[key.len() as u8][..], key, value].concat();
        entries.get_mut().extend(visit.entries.as_ref().unwrap().iter().map(framed));
        next = visit.end;
    }
    [fixed, frames, pages, entries].map(RefCell::into_inner)
});

/// A sample of that kind with a few bytes changed, mostly near its start, and perhaps cut short.
fn mangled(kind: usize) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), Just(0), Just(0xff)];
    let changes = prop::collection::vec((any::<Index>(), 0usize..6, byte, 1usize..10), 0..4);
    (any::<Index>(), changes, any::<Option<Index>>()).prop_map(move |(sample, changes, end)| {
        let mut bytes = sample.get(&SAMPLES[kind]).clone();
        for (place, nearness, byte, count) in changes {
            let place = place.index((bytes.len() >> nearness) + 1);
            bytes.iter_mut().skip(place).take(count).for_each(|old| *old = byte);
        }
        bytes.truncate(end.map_or(usize::MAX, |end| end.index(bytes.len() + 1)));
        bytes
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(2000) })]

    #[test]
    fn a_mangled_label_or_superblock_is_refused_or_sound(bytes in mangled(0)) {
        fuzz::fixed_blocks(&bytes);
    }

    #[test]
    fn mangled_journal_records_are_refused_or_sound(bytes in mangled(1)) {
        fuzz::journal(&bytes);
    }

    #[test]
    fn a_mangled_page_is_refused_or_sound(bytes in mangled(2)) {
        fuzz::index_page(&bytes);
        fuzz::space_map(&bytes);
    }

    #[test]
    fn a_mangled_index_entry_is_refused_or_sound(bytes in mangled(3)) {
        fuzz::index_entry(&bytes);
    }
}
