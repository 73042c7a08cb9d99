//! The clients that the server knows.
//!
//! Only that a session exists is durable. After a restart each client says again what leases and
//! locks it has. Until all have, or have been evicted, the server is *in grace* and grants none.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;

use plait_model::{Era, FlushId, LEASE_TIME, News, Profile, TreeId};
use plait_netproto::{ClientId, Pass};
use plait_runtime::Signal;

use crate::keeper::TICK;
use crate::look_ahead::Run;

/// The first tick may come at once.
const SILENT_TICKS_MAX: u128 = LEASE_TIME.as_millis() / TICK.as_millis() + 1;
/// A transaction ends once its client has been without a connection for this many.
const ABSENT_TICKS: u128 = 3;
/// Of the news in one reply.
const NEWS_BYTES_MAX: usize = 512 << 10;

#[derive(Default)]
pub(crate) struct Sessions {
    sessions: BTreeMap<ClientId, Session>,
    connected: BTreeSet<ClientId>,
    /// Clients from before the restart that have not attached since.
    unheard: BTreeSet<ClientId>,
}

pub(crate) struct Session {
    pub era: Era,
    pub profile: Profile,
    /// Its grant of space.
    pub promised_bytes: u64,
    /// Its leases stand until its writes have been fenced, but it can do nothing with them.
    pub evicted: bool,
    pub tenure: Tenure,
    pub sealing: Sealing,
    pub run: Run,
    pub has_news: Rc<Signal>,
    silent_ticks: u128,
    /// Whether another client has needed something of its since it was last heard.
    wanted: bool,
    news: VecDeque<News>,
}

/// What a session has by a token. None of it need be stored, as a restart voids all warrants.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tenure {
    pub pass: Option<Pass>,
    pub is_warranted: bool,
    /// Whether any of its warrants has been for writing.
    pub may_write: bool,
    /// It has detached, and gets no more warrants while that is being committed.
    pub has_left: bool,
    /// It is to be evicted at once.
    pub is_over: bool,
}

/// A client's part in flushes and seals.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sealing {
    /// Whether it may know of a stripe that it can write.
    pub has_mapped: bool,
    pub is_asked_to_hush: bool,
    pub flush_asked: FlushId,
    pub flushed: FlushId,
}

impl Session {
    fn new(era: Era, profile: Profile) -> Self {
        let (promised_bytes, evicted, has_news, silent_ticks, wanted, news) = Default::default();
        let (tenure, sealing, run) = Default::default();
        Self {
            era,
            profile,
            promised_bytes,
            evicted,
            tenure,
            sealing,
            run,
            has_news,
            silent_ticks,
            wanted,
            news,
        }
    }

    /// For a lane. An earlier call may come late.
    pub(crate) fn enter(&mut self, tree: TreeId) {
        if tree > self.profile.tree {
            self.profile.tree = tree;
            self.news.clear();
        }
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.news.is_empty()
    }
}

impl Sessions {
    pub(crate) fn get(&self, client: ClientId) -> Option<&Session> {
        self.sessions.get(&client)
    }

    pub(crate) fn get_mut(&mut self, client: ClientId) -> Option<&mut Session> {
        self.sessions.get_mut(&client)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (ClientId, &Session)> {
        self.sessions.iter().map(|(&client, session)| (client, session))
    }

    pub(crate) fn uses(&self, tree: TreeId) -> bool {
        self.sessions.values().any(|session| session.profile.tree == tree)
    }

    pub(crate) fn restore(&mut self, client: ClientId, era: Era, profile: Profile) {
        self.sessions.insert(client, Session::new(era, profile));
        self.unheard.insert(client);
    }

    pub(crate) fn connect(&mut self, client: ClientId) {
        self.connected.insert(client);
    }

    /// True if this server has not had the client attached before.
    pub(crate) fn attach(
        &mut self,
        client: ClientId,
        era: Era,
        profile: Profile,
        may_write: bool,
    ) -> bool {
        let earlier = self.sessions.remove(&client);
        let evicted = earlier.as_ref().is_some_and(|earlier| earlier.evicted);
        let tenure = earlier.as_ref().map(|earlier| earlier.tenure).unwrap_or_default();
        let is_first = self.unheard.remove(&client) || earlier.is_none();
        let has_mapped =
            is_first && may_write || earlier.is_some_and(|earlier| earlier.sealing.has_mapped);
        let sealing = Sealing { has_mapped, ..Sealing::default() };
        self.sessions
            .insert(client, Session { evicted, tenure, sealing, ..Session::new(era, profile) });
        is_first
    }

    pub(crate) fn disconnect(&mut self, client: ClientId) {
        self.connected.remove(&client);
    }

    pub(crate) fn forget(&mut self, client: ClientId) {
        self.unheard.remove(&client);
        self.sessions.remove(&client);
    }

    pub(crate) fn is_in_grace(&self) -> bool {
        !self.unheard.is_empty()
    }

    pub(crate) fn is_attached(&self, client: ClientId) -> bool {
        self.connected.contains(&client)
            && !self.unheard.contains(&client)
            && self.get(client).is_some_and(|session| !session.evicted)
    }

    /// After a restart, a client has the whole time of a lease to come back.
    pub(crate) fn is_absent(&self, client: ClientId) -> bool {
        let is_expected = self.connected.contains(&client) || self.unheard.contains(&client);
        self.get(client).is_none_or(|session| {
            session.evicted
                || session.tenure.has_left
                || !is_expected && session.silent_ticks >= ABSENT_TICKS
        })
    }

    /// One that does not attach after a restart gains no time by talking, since all others wait for it.
    pub(crate) fn hear(&mut self, client: ClientId) {
        if !self.unheard.contains(&client)
            && let Some(session) = self.get_mut(client)
        {
            (session.silent_ticks, session.wanted) = (0, false);
        }
    }

    pub(crate) fn want(&mut self, client: ClientId) {
        self.get_mut(client).into_iter().for_each(|session| session.wanted = true);
    }

    /// Marks sessions for eviction, and says whether there were any to mark.
    pub(crate) fn dismiss(&mut self, is_over: impl Fn(&Session) -> bool) -> bool {
        let over = self.sessions.values_mut().filter(|session| is_over(session));
        over.map(|session| session.tenure.is_over = true).count() > 0
    }

    pub(crate) fn tick(&mut self) {
        self.sessions.values_mut().for_each(|session| session.silent_ticks += 1);
    }

    /// The clients to evict. One that is silent but connected may be stopped or asleep, and keeps
    /// what nobody else needs.
    pub(crate) fn lapsed(&self) -> Vec<ClientId> {
        let attached = self.all().filter(|&(client, _)| self.is_attached(client));
        let seats: BTreeSet<_> =
            attached.filter_map(|(_, session)| Some(session.profile.seat?.0)).collect();
        let has_lapsed = |&(client, session): &(ClientId, &Session)| {
            let is_gone = !self.connected.contains(&client);
            let is_replaced = session.profile.seat.is_some_and(|seat| seats.contains(&seat.0));
            let is_in_the_way = session.wanted || self.unheard.contains(&client);
            session.evicted
                || session.tenure.is_over
                || is_gone && is_replaced
                || session.silent_ticks >= SILENT_TICKS_MAX && (is_gone || is_in_the_way)
        };
        self.all().filter(has_lapsed).map(|(client, _)| client).collect()
    }

    /// A client that is not attached learns all that it needs when it attaches.
    pub(crate) fn tell(&mut self, client: ClientId, news: News) {
        if self.is_attached(client)
            && let Some(session) = self.get_mut(client)
        {
            session.news.push_back(news);
            session.has_news.notify();
        }
    }

    /// The news for one reply, and whether there is more.
    pub(crate) fn take_news(&mut self, client: ClientId) -> (Vec<News>, bool) {
        let Some(session) = self.get_mut(client) else { return Default::default() };
        let mut bytes = 0;
        let fits = |news: &&News| {
            bytes += 512;
            if let News::Granted(.., inode) | News::Changed(_, inode) = news {
                bytes += inode.extras.0.len();
            }
            bytes <= NEWS_BYTES_MAX
        };
        let count = session.news.iter().take_while(fits).count();
        (session.news.drain(..count).collect(), !session.news.is_empty())
    }
}
