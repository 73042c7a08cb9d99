//! Feeds arbitrary bytes to replay, for the property tests and the fuzzer alike.

use plait_blockdev::{BLOCK_BYTES, BlockAddr, Run, SimDisk};
use plait_runtime::sim::Simulation;

use crate::{Entry, Incarnation, Position, Record, Region, Replay, ReplayError, frame, record};

const REGION: Region = Region(Run { start: BlockAddr(0), blocks: 16 });
const INCARNATION: Incarnation = Incarnation(0);

/// Replays `bytes` as a ring, and as the body of a sound frame. Returns that frame's records.
///
/// # Panics
///
/// If replay does, or if it accepts records that do not survive being journalled again.
pub fn log(bytes: &[u8]) -> Vec<Record> {
    replay(bytes);
    let body = &bytes[..bytes.len().min(3 * BLOCK_BYTES)];
    let (records, _) = replay(&frame::encode(INCARNATION, Position(0), &[body.to_vec()]));
    assert_eq!(record::decode(&Entry::new(&records).0).as_ref(), Some(&records));
    records
}

/// The records up to the end of the log or the first error.
fn replay(ring: &[u8]) -> (Vec<Record>, Option<ReplayError>) {
    let (simulation, medium) = (Simulation::new(0), SimDisk::new(REGION.blocks(), 0));
    for (addr, contents) in REGION.0.addrs().zip(ring.chunks(BLOCK_BYTES)) {
        medium.tamper(addr, |block| block[..contents.len()].copy_from_slice(contents));
    }
    let disk = medium.attach(&simulation.process().host());
    let (mut replay, mut records) =
        (Replay::new(&*disk, REGION, INCARNATION, Position(0)), Vec::new());
    loop {
        match simulation.run(replay.next_frame()) {
            Ok(Some(frame)) => records.extend(frame),
            end => return (records, end.err()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(1000) })]

        #[test]
        fn whatever_replays_can_be_journalled_again(
            bytes in prop::collection::vec(prop_oneof![3 => 0u8..9, 1 => any::<u8>()], 0..16),
        ) {
            log(&bytes);
        }

        #[test]
        fn a_damaged_frame_ends_the_log_and_is_an_error_unless_it_is_the_last(
            sizes in prop::collection::vec(0usize..8000, 1..6),
            victim: prop::sample::Index,
            place: prop::sample::Index,
            flip in 1u8..,
        ) {
            let records: Vec<_> =
                sizes.iter().map(|&size| Record::Delete { key: vec![7; size].into() }).collect();
            let (victim, mut ring) = (victim.index(records.len()), Vec::new());
            for (number, record) in records.iter().enumerate() {
                let (start, Entry(body)) = (ring.len(), Entry::new(std::slice::from_ref(record)));
                let place = start + place.index(size_of::<frame::Header>() + body.len());
                let position = Position((start / BLOCK_BYTES) as u64);
                ring.extend_from_slice(&frame::encode(INCARNATION, position, &[body]));
                if number == victim {
                    ring[place] ^= flip;
                }
            }
            let (found, error) = replay(&ring);
            prop_assert_eq!(&found[..], &records[..victim]);
            prop_assert_eq!(error.is_some(), victim + 1 < records.len());
        }
    }
}
