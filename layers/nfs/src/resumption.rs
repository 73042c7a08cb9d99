//! Which of a connection's calls may have been sent on another before.
//!
//! A call's number and arguments do not settle that. libnfs starts its numbers from the process ID, so
//! one program soon counts through those of the next, and both may be making the same lock directory.
//!
//! | The connection starts with | Its client                      | May have been sent before |
//! |----------------------------|---------------------------------|---------------------------|
//! | MNT or FSINFO              | is mounting                     | none                      |
//! | anything else              | has lost an earlier connection  | its first calls           |

use crate::calls::{Call, MountCall, Operation};

/// A client resends before it goes on, so this has to cover only what it can have under way.
const CALLS_MAX: u32 = 256;
/// It queues far more reads and writes than other calls, so this many count as one.
const TRANSFERS_PER_CALL: u32 = 16;

#[derive(Default)]
pub(crate) struct Resumption {
    /// How many more reads and writes may be resent ones, once the first call has come.
    transfers_left: Option<u32>,
}

impl Resumption {
    /// Takes each call of the connection in turn, and says whether it may be a resent one.
    pub(crate) fn covers(&mut self, call: &Call) -> bool {
        let (is_mounting, cost) = match call {
            Call::Null | Call::GetPort(..) => return false,
            Call::Mount(MountCall::Mount(_)) | Call::Nfs(_, Operation::Limits) => (true, 1),
            Call::Nfs(_, Operation::Read { .. } | Operation::Write { .. }) => (false, 1),
            Call::Mount(_) | Call::Nfs(..) => (false, TRANSFERS_PER_CALL),
        };
        let all = if is_mounting { 0 } else { CALLS_MAX * TRANSFERS_PER_CALL };
        let left = self.transfers_left.unwrap_or(all);
        self.transfers_left = Some(left.saturating_sub(cost));
        left > 0
    }
}
