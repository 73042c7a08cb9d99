//! The simulator must catch each mistake that is planted in the node.

use std::panic::catch_unwind;

use super::crashes::crash_repeatedly;
use super::damage::damage_at_random;
use super::workload::{NEEDLESS_ERROR, WRONG_DATA};
use crate::faults::{Fault, PLANTED};

/// Some seed must fail for one of `reasons`, and pass once the mistake is taken out.
fn is_caught<T>(fault: Fault, run: fn(u64) -> T, reasons: &[&str]) {
    PLANTED.set(Some(fault));
    let caught = (0..200).find(|&seed| {
        let message = catch_unwind(|| run(seed)).err().and_then(|panic| panic.downcast().ok());
        message.is_some_and(|message: Box<String>| reasons.iter().any(|r| message.starts_with(r)))
    });
    PLANTED.set(None);
    let seed = caught.unwrap_or_else(|| panic!("{fault:?} went unnoticed"));
    println!("{fault:?} was caught by seed {seed}");
    run(seed);
}

#[test]
fn a_dropped_flush_is_caught() {
    for fault in [Fault::DroppedWriteFlush, Fault::DroppedDataFlush, Fault::DroppedCheckpointFlush]
    {
        is_caught(fault, crash_repeatedly, &[WRONG_DATA, NEEDLESS_ERROR]);
    }
}

#[test]
fn space_that_is_reused_too_early_is_caught() {
    for fault in [Fault::EarlyDataReuse, Fault::EarlyPageReuse] {
        is_caught(fault, crash_repeatedly, &[WRONG_DATA, NEEDLESS_ERROR]);
    }
}

#[test]
fn a_skipped_checksum_is_caught() {
    is_caught(Fault::SkippedChecksum, damage_at_random, &[WRONG_DATA]);
}
