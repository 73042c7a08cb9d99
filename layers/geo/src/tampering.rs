//! Mistakes that a test can have every replicator of its thread make, to see them noticed.

use std::cell::Cell;

use plait_model::InodeId;
use plait_sites::Register;

/// Changes a register that is about to be sent. False leaves it out.
pub type Tamper = fn(InodeId, &mut Register) -> bool;

thread_local! {
    pub static TAMPER: Cell<Option<Tamper>> = const { Cell::new(None) };
}
