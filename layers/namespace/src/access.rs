//! What a client that has only a token may ask of a namespace server.
//!
//! A lease is granted only on what has passed these checks, so the requests that work under a lease
//! need none of their own.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use plait_model::{
    Answer, Attach, Change, Denial, InodeId, LeaseSerial, Level, News, Refusal, Release, Request,
    Ticket, TreeId, Work, keys,
};
use plait_netproto::node::Epoch;
use plait_netproto::{Bearer, ClientId, Pass, Right};

use crate::server::Namespace;
use crate::sessions::Session;
use crate::subtree::Subtree;
use crate::txn::{Actor, Txn};
use crate::{changes, warrants};

/// How many of a client's claims are looked into at a time.
const CLAIMS_AT_ONCE: usize = 128;
/// Before a request is turned back because something is on the move.
const PAUSE: Duration = Duration::from_millis(5);

pub(crate) async fn answer(
    namespace: &Namespace,
    bearer: &Bearer,
    mut request: Request,
) -> Result<Answer, Refusal> {
    let (client, atlas) = (bearer.client, namespace.groups.atlas());
    atlas.reach(bearer.pass.issued).await;
    let map = atlas.map();
    let token = map.token(bearer.pass.token).ok_or(Denial::Revoked)?;
    let subtree = Subtree { namespace, root: token.root };
    let scope = Scope { subtree, client, read_only: token.read_only, struck: RefCell::default() };
    match (scope.vet(&mut request).await, &request) {
        (Ok(()), _) => {}
        // It may have taken effect before its directory was removed or moved away.
        (Err(Refusal::Failed(error)), &Request::Change { ticket, hasty, .. }) => {
            let step =
                async |txn: &mut Txn<'_>| changes::repeat(txn, (client, ticket), hasty).await;
            let stored = namespace.step(Actor::Client(client), step).await?;
            return Ok(Answer::Changed(stored.unwrap_or(Err(error))?));
        }
        (Err(refusal), _) => return Err(refusal),
    }
    let outcome = match request {
        Request::Warrant { object, right, epoch } => {
            warrants::mint(namespace, bearer, object, right, epoch).await.map(Answer::Warrant)
        }
        request => namespace.answer(client, request).await,
    };
    let mut sessions = namespace.sessions.borrow_mut();
    for inode in scope.struck.take() {
        let release = Release { inode, serial: LeaseSerial::default(), level: Level::Pin };
        sessions.tell(client, News::Recall(release));
    }
    if let Some(session) = sessions.get_mut(client) {
        session.tenure.pass = Some(bearer.pass);
    }
    outcome
}

struct Scope<'a> {
    subtree: Subtree<'a>,
    client: ClientId,
    read_only: bool,
    /// What the client may have cached under claims that have been struck out.
    struck: RefCell<Vec<InodeId>>,
}

impl Scope<'_> {
    async fn vet(&self, request: &mut Request) -> Result<(), Refusal> {
        let is_attached = self.subtree.namespace.sessions.borrow().is_attached(self.client);
        match request {
            Request::Counters
            | Request::Peer(_)
            | Request::Check(_)
            | Request::Enforce(_)
            | Request::Trees
            | Request::Landings
            | Request::Flush(_)
            | Request::Order(..)
            | Request::Dismiss(_)
            | Request::Enter(_)
            | Request::Settle
            | Request::Stamps(..)
            | Request::Site(_)
            | Request::Deed(_)
            | Request::Record(..)
            | Request::Change { ticket: Ticket { tag: Some(_), .. }, .. }
            | Request::Change { change: Change::Migrate(..) | Change::CreateFor(..), .. } => {
                Err(Denial::NeedsKey.into())
            }
            Request::Deferred(_, all) if all.iter().any(|it| matches!(it.work, Work::Deed(_))) => {
                Err(Denial::NeedsKey.into())
            }
            Request::Usage => Ok(()),
            Request::Attach(claims)
                if claims.profile.tree != TreeId::MAIN || claims.profile.is_lane =>
            {
                Err(Denial::NeedsKey.into())
            }
            Request::Attach(claims) => self.prune(claims).await,
            _ if !is_attached
                || self.subtree.namespace.of_client(self.client)?.tree != TreeId::MAIN =>
            {
                Err(Refusal::Unattached)
            }
            Request::Detach
            | Request::Poll
            | Request::CatchUp
            | Request::Standing
            | Request::Flushed(_)
            | Request::Hushed
            | Request::Resume
            | Request::Release(_) => Ok(()),

            Request::Change { .. }
            | Request::Deferred(..)
            | Request::Map(..)
            | Request::Pool
            | Request::Space { .. }
            | Request::Reclaim
            | Request::Acquire { need: Level::Exclusive, .. }
            | Request::Warrant { right: Right::Write, .. }
                if self.read_only =>
            {
                Err(Denial::ReadOnly.into())
            }

            Request::Pool | Request::Space { .. } | Request::Reclaim => Ok(()),
            // These work under leases.
            Request::Deferred(..) | Request::Map(..) | Request::Lock(..) => Ok(()),
            Request::Acquire { inode, .. }
            | Request::Claim(inode, _)
            | Request::List { directory: inode, .. }
            | Request::Stripe(inode, _)
            | Request::Fetch(inode, ..)
            | Request::Stripes(inode, _) => self.require(*inode).await,
            Request::Warrant { object, .. } => self.require(keys::parse_object(*object).0).await,
            Request::Lookup(place)
            | Request::Change {
                change: Change::Create(place, _) | Change::Remove { place, .. },
                ..
            } => self.require_parent(place.parent).await,
            Request::Change { change: Change::Link(place, inode), .. } => {
                self.require_parent(place.parent).await?;
                self.require(*inode).await
            }
            Request::Change { change: Change::Rename { from, to, .. }, .. } => {
                self.require_parent(from.parent).await?;
                self.require_parent(to.parent).await
            }
        }
    }

    fn level(&self, id: InodeId) -> Level {
        self.subtree.namespace.leases.borrow().level(id, self.client)
    }

    async fn require(&self, id: InodeId) -> Result<(), Refusal> {
        let namespace = self.subtree.namespace;
        let (atlas, holds) = (namespace.groups.atlas(), self.level(id) > Level::None);
        let epoch = atlas.epoch();
        let Err(refusal) = self.subtree.require(id, holds).await else { return Ok(()) };
        // With a map that is behind, another partition's records may have come from a stale copy.
        atlas.refresh_in_turn().await;
        if refusal != Refusal::Again && atlas.epoch() == epoch {
            return Err(refusal);
        }
        namespace.host.sleep(PAUSE).await;
        Err(Refusal::Again)
    }

    async fn require_parent(&self, id: InodeId) -> Result<(), Refusal> {
        self.require(id).await.map_err(|refusal| match refusal {
            Refusal::Failed(error) => error.of_parent().into(),
            other => other,
        })
    }

    /// A server that has restarted takes a client's word for its leases and locks, so those that
    /// the token does not cover are struck out, and recalled.
    async fn prune(&self, claims: &mut Attach) -> Result<(), Refusal> {
        // By a seat it could have another client evicted early.
        claims.profile.seat = None;
        let check = async |(id, level): (InodeId, Level)| {
            if self.level(id) >= level {
                return Ok(Some((id, level)));
            }
            match self.require(id).await {
                Ok(()) => Ok(Some((id, level))),
                Err(Refusal::Failed(_)) => {
                    self.struck.borrow_mut().extend((level > Level::Pin).then_some(id));
                    Ok(None)
                }
                Err(refusal) => Err(refusal),
            }
        };
        let checks = stream::iter(std::mem::take(&mut claims.leases)).map(check);
        let checked: Vec<_> = checks.buffer_unordered(CLAIMS_AT_ONCE).try_collect().await?;
        let mut kept: Vec<_> = checked.into_iter().flatten().collect();
        kept.retain(|&(_, level)| level > Level::None);
        kept.sort_unstable();
        claims.locks.retain(|(id, _)| kept.binary_search_by_key(id, |&(id, _)| id).is_ok());
        claims.leases = kept;
        Ok(())
    }
}

pub(crate) fn is_live(namespace: &Namespace, pass: Pass) -> bool {
    namespace.groups.map().token(pass.token).is_some()
        && !pass.expires.has_passed(namespace.host.wall_clock())
}

/// Marks for eviction the sessions whose tokens have ended, and says whether there are any.
pub(crate) fn dismiss_ended(namespace: &Namespace) -> bool {
    let has_ended =
        |session: &Session| session.tenure.pass.is_some_and(|pass| !is_live(namespace, pass));
    namespace.sessions.borrow_mut().dismiss(has_ended)
}

/// Succeeds once no token that the map of `epoch` lacks has a session here, or a warrant from here.
pub(crate) async fn enforce(namespace: &Namespace, epoch: Epoch) -> Result<(), Refusal> {
    namespace.groups.atlas().reach(epoch).await;
    if !dismiss_ended(namespace) {
        return Ok(());
    }
    namespace.keeper.wake();
    namespace.host.sleep(PAUSE).await;
    Err(Refusal::Again)
}
