//! How far a site has got. The sequencer changes this in the same landing as main and the records.

use plait_merge::Clock;
use plait_model::{Mark, Origin, SiteId, TreeId};
use plait_netproto::node::Generation;
use serde::{Deserialize, Serialize};

/// Counts the change sets in one site's log: its own, and those that it has taken in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    /// All that the records have.
    pub clock: Clock,
    pub position: Position,
    /// The tree that pins main's generation as it was last looked at. It may have been given up.
    pub base: Option<TreeId>,
    /// How far the log is matched by that tree's files. Only that much can be sent.
    pub offered: Option<(Position, Clock)>,
    /// Up to here, main has been compared with the records since they were written.
    pub examined: Position,
    /// The log has been dropped up to here, with the delete markers in it.
    pub trimmed: Position,
    /// What it had there. A site that has not seen all that is sent every record.
    pub horizon: Clock,
    /// How many the log has.
    pub entries: u64,
    pub markers: u64,
    /// About how many inodes have changed and have yet to get a version.
    pub noted: u64,
    /// The sites whose inodes main has as its own, unless that is this site alone.
    pub holdings: Option<Vec<Origin>>,
}

/// One position of the log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ChangeSet {
    /// With it.
    pub clock: Clock,
    pub entries: u64,
}

impl Default for Ledger {
    fn default() -> Self {
        // Every site has seen what bears no mark.
        let clock = Clock::at(SiteId::default(), Generation::default());
        let (position, base, offered, examined, trimmed, entries, markers, noted, holdings) =
            Default::default();
        Self {
            horizon: clock.clone(),
            clock,
            position,
            base,
            offered,
            examined,
            trimmed,
            entries,
            markers,
            noted,
            holdings,
        }
    }
}

impl Ledger {
    /// For a site's next change set. Its generation is above all that the site has seen, so of two
    /// marks the later never has the lower.
    pub fn next_mark(&self, site: SiteId, also_seen: &Clock) -> Mark {
        let latest =
            self.clock.marks().chain(also_seen.marks()).map(|mark| mark.generation.0).max();
        Mark { generation: Generation(latest.unwrap_or(0) + 1), site, author: TreeId::MAIN }
    }
}
