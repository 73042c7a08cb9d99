//! How far the copies are from what the map wants.

use plait_cluster::{ClusterMap, GroupUse, Health};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Redundancy {
    /// Copies that have yet to be made, brought up to date or erased.
    pub copies_left: usize,
    /// Those of them that can be worked on now.
    pub copies_workable: usize,
    /// With fewer current copies on devices that are up than there should be.
    pub degraded_groups: usize,
    /// With none.
    pub stranded_groups: usize,
}

impl Redundancy {
    pub(crate) fn of(map: &ClusterMap) -> Self {
        let (mut sum, is_up) = (Self::default(), |device| map.health_of(device) == Health::Up);
        for group in &map.groups {
            let serving = group.current().filter(|replica| is_up(replica.device)).count();
            let is_kept = group.holds != GroupUse::Nothing;
            for replica in group.replicas.iter().filter(|replica| !replica.is_current()) {
                sum.copies_left += 1;
                sum.copies_workable +=
                    usize::from(is_up(replica.device) && (serving > 0 || !is_kept));
            }
            sum.degraded_groups += usize::from(is_kept && serving < map.copies.into());
            sum.stranded_groups += usize::from(is_kept && serving == 0);
        }
        sum
    }
}
