//! What a site does in what it owns, for another.

use std::cell::RefCell;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hashlink::LruCache;
use plait_client::Position;
use plait_merge::Clock;
use plait_model::{
    AttributeChanges, Change, Edit, FORWARDED_BYTES_MAX, FsError, InodeId, Name, NewNode, Origin,
    Place, RenameMode, ReplicatorAnswer, SiteError,
};
use plait_runtime::Turns;
use plait_sites::{Call, Reply, Standing};
use serde::{Deserialize, Serialize};

use crate::protocol::{self, Answer};
use crate::site::Site;

const REMEMBERED_MAX: usize = 4096;
/// For how long after a site's last write to a file it counts as having that open.
const WRITING_TIME: Duration = Duration::from_secs(3);

/// A name comes with the inode that the caller has seen there, since another may have it by now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Act {
    /// With an ID from the site that is to own it.
    Create(Place, NewNode, InodeId),
    Link(Place, InodeId, RenameMode),
    Remove(Place, InodeId),
    Rename(Place, InodeId, Place, RenameMode),
    /// For the owner of a name, before the directory's own owner removes it.
    Consent(Place, InodeId),
    /// For a directory's owner, which alone knows whether it is empty.
    Seal(Place, InodeId),
    /// For a file's owner: that it has kept the bytes for a name which it has now seen.
    Confirm(InodeId),
    /// Only has the site catch up.
    Witness,
    Edit(InodeId, Edit),
    Write {
        file: InodeId,
        offset: Option<u64>,
        data: Bytes,
        unprivileged: bool,
    },
    Punch(InodeId, Range<u64>),
}

type Outcome = Result<ReplicatorAnswer, FsError>;

pub(crate) struct Performer {
    turns: Turns,
    outcomes: RefCell<LruCache<u64, Outcome>>,
    writers: RefCell<LruCache<InodeId, (Origin, Instant)>>,
}

impl Default for Performer {
    fn default() -> Self {
        let (outcomes, writers) =
            (LruCache::new(REMEMBERED_MAX).into(), LruCache::new(REMEMBERED_MAX).into());
        Self { turns: Turns::default(), outcomes, writers }
    }
}

pub(crate) async fn perform(
    site: &Site,
    asker: Origin,
    ticket: u64,
    after: &Clock,
    act: Act,
) -> protocol::Reply {
    site.catch_up(asker, after).await?;
    let outcome = perform_once(site, asker, ticket, act).await;
    Ok(Answer::Performed(outcome, site.capture().await?.clock))
}

pub(super) async fn perform_once(site: &Site, asker: Origin, ticket: u64, act: Act) -> Outcome {
    let _turn = site.performer.turns.take().await;
    if let Some(outcome) = site.performer.outcomes.borrow_mut().get(&ticket) {
        return outcome.clone();
    }
    let outcome = Box::pin(act.carry_out(site, asker, ticket)).await;
    site.performer.outcomes.borrow_mut().insert(ticket, outcome.clone());
    outcome
}

impl Act {
    /// The inodes that this site has to own for it.
    fn subjects(&self) -> Vec<InodeId> {
        match *self {
            Self::Create(ref place, ..)
            | Self::Link(ref place, ..)
            | Self::Remove(ref place, _)
            | Self::Consent(ref place, _) => vec![place.parent],
            Self::Rename(ref from, _, ref to, _) => vec![from.parent, to.parent],
            Self::Seal(_, id)
            | Self::Confirm(id)
            | Self::Edit(id, _)
            | Self::Write { file: id, .. }
            | Self::Punch(id, _) => vec![id],
            Self::Witness => Vec::new(),
        }
    }

    async fn carry_out(self, site: &Site, asker: Origin, ticket: u64) -> Outcome {
        let (agent, client) = (&site.local.agent, &site.local.agent.0);
        let is_active = site.standing.charter().me().standing == Standing::Active;
        for id in self.subjects() {
            match agent.inode(id).await.map_err(FsError::of_parent)? {
                _ if id == InodeId::ROOT => return Err(SiteError::Root.into()),
                inode if inode.is_orphan(id) && inode.file().is_ok() => return Err(FsError::Stale),
                inode if inode.is_orphan(id) => return Err(FsError::NotFound),
                inode if inode.foreign.is_none() && is_active => {}
                inode if inode.is_partial() && is_active => return Err(SiteError::Lost.into()),
                _ => return Err(SiteError::Away(site.standing.charter().me().name.clone()).into()),
            }
        }
        let require = async |place: &Place, id| match client.lookup(place.clone()).await? {
            found if found.id == id => Ok(found),
            _ => Err(FsError::Stale),
        };
        let named = |id| Ok(ReplicatorAnswer::Named(id));
        match self {
            Self::Create(place, node, id) if id.origin() == Some(asker) => {
                return agent.change(Change::CreateFor(place, node, id)).await.and(named(id));
            }
            Self::Link(place, id, mode) => {
                return link(site, place, id, mode, ticket).await.and(named(id));
            }
            Self::Remove(place, id) | Self::Seal(place, id) => {
                let directory = require(&place, id).await?.kind == plait_model::Kind::Directory;
                if directory && agent.inode(id).await?.foreign.is_some() {
                    return Err(FsError::Stale);
                }
                agent.change(Change::Remove { place, directory }).await?;
            }
            Self::Rename(from, id, to, mode) => {
                require(&from, id).await?;
                super::errands::require_one_owner(site, (&from, &to), mode).await?;
                agent.change(Change::Rename { from, to, mode }).await?;
            }
            Self::Consent(place, id) => drop(require(&place, id).await?),
            Self::Confirm(_) | Self::Witness => {}
            Self::Edit(id, edit @ (Edit::Attributes(_) | Edit::Xattr { .. })) => {
                if matches!(edit, Edit::Attributes(AttributeChanges { size: Some(_), .. })) {
                    admit_write(site, asker, id).await?;
                }
                return agent.edit(id, edit).await.and(named(id));
            }
            Self::Write { file, offset, data, unprivileged }
                if data.len() <= FORWARDED_BYTES_MAX =>
            {
                admit_write(site, asker, file).await?;
                let file = client.open(file).await?;
                let at = file
                    .write(offset.map_or(Position::End, Position::At), data, unprivileged)
                    .await?;
                return file.close().await.map(|()| ReplicatorAnswer::Written(at));
            }
            Self::Punch(file, bytes) => {
                admit_write(site, asker, file).await?;
                let file = client.open(file).await?;
                file.punch(bytes).await.and(file.close().await)?;
            }
            Self::Create(..) | Self::Edit(..) | Self::Write { .. } => return Err(FsError::Invalid),
        }
        Ok(ReplicatorAnswer::Done)
    }
}

/// A name that is taken is replaced in one step, from a passing name beside it.
async fn link(
    site: &Site,
    place: Place,
    id: InodeId,
    mode: RenameMode,
    ticket: u64,
) -> Result<(), FsError> {
    let client = &site.local.agent.0;
    match client.link(id, place.clone()).await {
        Err(FsError::Exists) if mode == RenameMode::Replace => {}
        outcome => return outcome.map(drop),
    }
    let passing =
        Place { parent: place.parent, name: Name::new(format!(".plait-moving-{ticket:016x}"))? };
    client.link(id, passing.clone()).await?;
    let renamed = client.rename(passing.clone(), place, mode).await;
    // It is still there if the rename has failed, or the two were one file.
    drop(client.unlink(passing).await);
    renamed
}

/// Section 8.2 of the paper: an access from another site yields to all others, and nobody here
/// waits for one.
async fn admit_write(site: &Site, asker: Origin, file: InodeId) -> Result<(), FsError> {
    let last = site.performer.writers.borrow_mut().get(&file).copied();
    if let Some((other, _)) =
        last.filter(|&(other, at)| other != asker && site.host.now() - at < WRITING_TIME)
    {
        return Err(SiteError::InUse(site.name_of(other)).into());
    }
    let at = site.local.agent.0.partition_of(file).await?;
    if !matches!(site.local.call(at, Call::IsInUse(file)).await?, Reply::IsInUse(false)) {
        return Err(SiteError::InUse(site.standing.charter().me().name.clone()).into());
    }
    site.performer.writers.borrow_mut().insert(file, (asker, site.host.now()));
    Ok(())
}
