//! The owned policy, after SLASH2 (Pittsburgh Supercomputing Center, 2010).
//!
//! Names and attributes travel as under the merge policy. But a name is changed only at the site
//! that owns its directory, and a file's bytes only at the site that has made it, where they stay.

mod cache;
mod chunks;
mod errands;
mod performer;
mod pulling;
mod top;

pub(crate) use cache::Cache;
pub(crate) use chunks::supply;
pub(crate) use errands::run_errand;
pub(crate) use performer::{Act, Performer, perform};
pub(crate) use pulling::{evict, pull, pull_all_of};
pub(crate) use top::make_top_folder;

use std::time::Duration;

use plait_model::{FsError, Inode, Origin, SiteError};
use plait_sites::Standing;

use crate::Fault;
use crate::site::Site;

/// For a dial, before a program is told that the owner is away.
const OWNER_PATIENCE: Duration = Duration::from_secs(2);

fn owner_of(site: &Site, inode: &Inode) -> Origin {
    let charter = site.standing.charter();
    inode.foreign.map_or(charter.own, |foreign| charter.heir_of(foreign.site))
}

fn is_leaving(site: &Site, owner: Origin) -> bool {
    site.standing.charter().members.get(&owner).is_some_and(|it| it.standing == Standing::Leaving)
}

/// As a program is told of it.
fn for_program(site: &Site, owner: Origin, fault: Fault) -> FsError {
    match fault {
        Fault::Cut | Fault::Expired | Fault::Paused | Fault::Unreachable(_) => {
            SiteError::Away(site.name_of(owner)).into()
        }
        Fault::Full => FsError::NoSpace,
        Fault::Fs(error) => error,
        fault => FsError::Io(fault.to_string()),
    }
}
