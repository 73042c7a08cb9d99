//! Carries out what a client cannot do without other sites, as acts at each owner in turn.
//!
//! | Errand                                 | Acts                                                   |
//! |----------------------------------------|--------------------------------------------------------|
//! | create, unlink, rename, edit, write    | one, at the owner                                      |
//! | remove a directory of another owner's  | its name's owner consents, and its own owner removes it |
//! | link a file of another owner's         | the name's owner links, and the file's confirms        |
//! | rename a file between two owners       | as a link, and then the old name's owner unlinks       |
//!
//! After each, this site waits until it has the owner's changes. So a program sees what it has done.

use std::cell::Cell;

use plait_merge::Clock;
use plait_model::{
    Change, Errand, FsError, InodeId, Kind, Origin, Place, RenameMode, ReplicatorAnswer, SEQUENCER,
    SiteError, Target,
};
use plait_runtime::Pending;
use plait_sites::{Call, Reply, Standing};

use super::performer::perform_once;
use super::{Act, OWNER_PATIENCE, for_program, owner_of};
use crate::Fault;
use crate::protocol::{Answer, Request};
use crate::site::Site;

type Outcome = Result<ReplicatorAnswer, FsError>;

struct Courier<'a> {
    site: &'a Site,
    own: Origin,
    /// That of the next act.
    ticket: Cell<u64>,
}

pub(crate) async fn run_errand(site: &Site, ticket: u64, errand: Errand) -> Outcome {
    let courier = Courier { site, own: site.standing.charter().own, ticket: Cell::new(ticket) };
    let (subject, act) = match errand {
        Errand::Read(file, edition, bytes) => {
            return site.cache.read(site, file, edition, bytes).await;
        }
        _ if site.standing.charter().me().standing != Standing::Active => {
            return Err(SiteError::Retired.into());
        }
        Errand::Change(change) => return Box::pin(courier.change(change)).await,
        Errand::Edit(id, edit) => (id, Act::Edit(id, edit)),
        Errand::Write { file, offset, data, unprivileged } => {
            (file, Act::Write { file, offset, data, unprivileged })
        }
        Errand::Punch(file, bytes) => (file, Act::Punch(file, bytes)),
    };
    courier.ask(owner(site, subject).await?, act).await
}

async fn owner(site: &Site, id: InodeId) -> Result<Origin, FsError> {
    Ok(owner_of(site, &site.local.agent.inode(id).await?))
}

async fn target(site: &Site, place: &Place) -> Result<Option<Target>, FsError> {
    match site.local.agent.0.lookup(place.clone()).await {
        Err(FsError::NotFound) => Ok(None),
        found => found.map(|found| Some(Target { inode: found.id, kind: found.kind })),
    }
}

/// No two sites can close a cycle, since a directory changes its parent only among one owner's
/// directories. Nor is another owner's directory replaced without its seal.
pub(super) async fn require_one_owner(
    site: &Site,
    (from, to): (&Place, &Place),
    mode: RenameMode,
) -> Result<(), FsError> {
    let (source, replaced) = (target(site, from).await?, target(site, to).await?);
    let moves = mode.moves((from, source), (to, replaced));
    let mut involved: Vec<_> = moves.iter().map(|&(directory, _)| directory).collect();
    let is_lost = |target: &Target| {
        target.kind == Kind::Directory && mode == RenameMode::Replace && Some(*target) != source
    };
    involved.extend(replaced.filter(is_lost).map(|target| target.inode));
    for mut directory in [from.parent, to.parent].into_iter().filter(|_| !moves.is_empty()) {
        while directory != InodeId::ROOT {
            involved.push(directory);
            directory = site.local.agent.inode(directory).await?.directory()?.parent;
        }
    }
    let expected = owner(site, from.parent).await?;
    for id in involved {
        if owner(site, id).await? != expected {
            return Err(SiteError::Crossing.into());
        }
    }
    Ok(())
}

impl Courier<'_> {
    async fn change(&self, change: Change) -> Outcome {
        let site = self.site;
        let parent_owner =
            async |place: &Place| owner(site, place.parent).await.map_err(FsError::of_parent);
        match change {
            Change::Create(place, node) => match parent_owner(&place).await? {
                // Its directory has become this site's since the client looked.
                owner
                    if owner == self.own
                        && site.local.agent.inode(place.parent).await?.foreign.is_none() =>
                {
                    site.local
                        .agent
                        .0
                        .create(place, node)
                        .await
                        .map(|made| ReplicatorAnswer::Named(made.id))
                }
                owner => {
                    let Reply::Issued(id) = site.local.call(SEQUENCER, Call::Issue).await? else {
                        return Err(FsError::Invalid);
                    };
                    self.ask(owner, Act::Create(place, node, id)).await
                }
            },
            Change::Link(place, id) => {
                self.link(parent_owner(&place).await?, place, id, RenameMode::NoReplace).await
            }
            Change::Remove { place, directory } => {
                let found =
                    target(site, &place).await?.ok_or(FsError::NotFound)?.may_remove(directory)?;
                self.remove(parent_owner(&place).await?, place, found).await
            }
            Change::Rename { from, to, mode } => {
                let owners = [parent_owner(&from).await?, parent_owner(&to).await?];
                self.rename(owners, from, to, mode).await
            }
            Change::Migrate(..) | Change::CreateFor(..) => Err(FsError::Invalid),
        }
    }

    async fn reach(&self, owner: Origin) -> Result<(), FsError> {
        if owner == self.own {
            return Ok(());
        }
        self.site
            .reach(owner, OWNER_PATIENCE)
            .await
            .map_err(|fault| for_program(self.site, owner, fault))
    }

    fn ask(&self, owner: Origin, act: Act) -> Pending<'_, Outcome> {
        Box::pin(async move {
            let (site, ticket) =
                (self.site, self.ticket.replace(self.ticket.get().wrapping_add(1)));
            if owner == self.own {
                return perform_once(site, owner, ticket, act).await;
            }
            self.reach(owner).await?;
            let exchange = async {
                // These are about what the owner may not have heard of yet.
                let after = match act {
                    Act::Link(..) | Act::Seal(..) | Act::Confirm(_) | Act::Witness => {
                        site.capture().await?.clock
                    }
                    _ => Clock::default(),
                };
                let Answer::Performed(outcome, clock) =
                    site.call(owner, Request::Perform(ticket, after, act)).await?
                else {
                    return Err(Fault::mismatch());
                };
                site.catch_up(owner, &clock).await.map(|()| outcome)
            };
            exchange.await.map_err(|fault| for_program(site, owner, fault))?
        })
    }

    async fn link(&self, keeper: Origin, place: Place, id: InodeId, mode: RenameMode) -> Outcome {
        let holder = owner(self.site, id).await?;
        self.reach(holder).await?;
        let named = self.ask(keeper, Act::Link(place.clone(), id, mode)).await?;
        if holder != keeper
            && let Err(FsError::Site(SiteError::Lost) | FsError::NotFound | FsError::Stale) =
                self.ask(holder, Act::Confirm(id)).await
        {
            // Its last name had been removed, and with that its bytes.
            return self.ask(keeper, Act::Remove(place, id)).await.and(Err(FsError::NotFound));
        }
        Ok(named)
    }

    async fn remove(&self, keeper: Origin, place: Place, found: Target) -> Outcome {
        let sealer = if found.kind == Kind::Directory {
            owner(self.site, found.inode).await?
        } else {
            keeper
        };
        if sealer == keeper {
            return self.ask(keeper, Act::Remove(place, found.inode)).await;
        }
        self.reach(sealer).await?;
        self.ask(keeper, Act::Consent(place.clone(), found.inode)).await?;
        self.ask(sealer, Act::Seal(place, found.inode)).await?;
        self.ask(keeper, Act::Witness).await
    }

    async fn rename(
        &self,
        [giver, taker]: [Origin; 2],
        from: Place,
        to: Place,
        mode: RenameMode,
    ) -> Outcome {
        let site = self.site;
        let (source, replaced) = (target(site, &from).await?, target(site, &to).await?);
        let (true, Some(source)) = (mode.permits(source, replaced)?, source) else {
            return Ok(ReplicatorAnswer::Done);
        };
        if giver != taker {
            if source.kind == Kind::Directory || mode == RenameMode::Exchange {
                return Err(SiteError::Crossing.into());
            }
            self.reach(giver).await?;
            self.link(taker, to, source.inode, mode).await?;
            // The old name goes only once the file's owner knows of the new.
            self.ask(owner(site, source.inode).await?, Act::Confirm(source.inode)).await?;
            return self.ask(giver, Act::Remove(from, source.inode)).await;
        }
        if let Some(replaced) =
            replaced.filter(|it| it.kind == Kind::Directory && mode == RenameMode::Replace)
            && from.parent == to.parent
            && owner(site, replaced.inode).await? != giver
        {
            self.remove(giver, to.clone(), replaced).await?;
        }
        require_one_owner(site, (&from, &to), mode).await?;
        self.ask(giver, Act::Rename(from, source.inode, to, mode)).await
    }
}
