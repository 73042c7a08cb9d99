//! How a change is known again when it is asked for twice, perhaps through two gateways.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// For how long a [`Tag`] stands for the change that it came with.
pub const TAG_TIME: Duration = Duration::from_secs(15 * 60);
/// How long after its repetition a call may arrive. A gateway that is held up for so long drops it.
const OVERTAKEN_TIME: Duration = Duration::from_secs(30);

/// A hash of all that a call says. Two programs on one host can happen to say just the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallDigest(pub [u8; 16]);

/// One connection to one gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Channel(pub u64);

/// Names a change that a client makes for somebody else, who may ask again through another client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub call: CallDigest,
    pub channel: Channel,
    /// Whether it has come where a caller repeats what another channel has left unanswered.
    pub may_be_resent: bool,
}

impl Tag {
    /// Whether this is the call that was made `age` ago with the `earlier` tag.
    pub fn repeats(self, earlier: Self, age: Duration) -> bool {
        let is_resent = self.channel == earlier.channel || self.may_be_resent;
        let is_overtaken = earlier.may_be_resent && age <= OVERTAKEN_TIME;
        self.call == earlier.call && age <= TAG_TIME && (is_resent || is_overtaken)
    }

    /// For a second change that the same call makes.
    pub fn sequel(self) -> Self {
        Self { call: CallDigest(self.call.0.map(|byte| !byte)), ..self }
    }
}
