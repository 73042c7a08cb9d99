//! What a step does to the server's memory and its clients, once all that it saw is durable.

use plait_model::{
    Attach, Era, InodeId, Level, Lock, News, PartitionId, Release, TransactionId, Tree, TreeId,
};
use plait_netproto::ClientId;

use crate::errands::Errand;
use crate::gate;
use crate::sequencer::{self, Mandate};
use crate::server::Namespace;
use crate::summons::Decree;

pub(crate) enum Effect {
    Tell(ClientId, News),
    Recall {
        inode: InodeId,
        keep: Level,
        spared: Option<ClientId>,
    },
    /// Sends all who pin the inode after it.
    HandOver(InodeId, PartitionId),
    Attach(ClientId, Era, Box<Attach>),
    Forget(ClientId),
    Start(Box<Errand>),
    End(TransactionId),
    Tidy(InodeId),
    CountWriter,
    /// There are objects that nothing needs.
    Reap,
    Obey {
        decree: Box<Decree>,
        was_held: bool,
    },
    SetTree(TreeId, Option<Tree>),
    Order(Option<Box<Mandate>>),
}

pub(crate) fn apply_all(namespace: &Namespace, effects: Vec<(TreeId, Effect)>) {
    for (tree, effect) in effects {
        if tree == namespace.tree {
            effect.apply(namespace);
        } else if let Ok(other) = namespace.of(tree) {
            effect.apply(&other);
        }
    }
}

impl Effect {
    fn apply(self, namespace: &Namespace) {
        match self {
            Self::Tell(client, news) => namespace.sessions.borrow_mut().tell(client, news),
            Self::Recall { inode, keep, spared } => {
                let overrules =
                    gate::held_stage(namespace).is_some() && namespace.trees.has_locks();
                recall(
                    namespace,
                    inode,
                    keep,
                    spared,
                    if overrules { News::Overrule } else { News::Recall },
                )
            }
            Self::HandOver(inode, to) => {
                recall(namespace, inode, Level::None, None, |release| News::Leaving(release, to));
            }
            Self::Attach(client, era, claims) => attach(namespace, client, era, *claims),
            Self::Forget(client) => forget(namespace, client),
            Self::Start(errand) => namespace.errands.start(namespace, *errand),
            Self::End(errand) => namespace.errands.end(namespace, errand),
            Self::CountWriter => namespace.write_intentions.update(|count| count + 1),
            Self::Tidy(inode) => namespace.collector.note(inode),
            Self::Reap => namespace.reaper.wake(),
            Self::Obey { decree, was_held } => decree.take_effect(namespace, was_held),
            Self::SetTree(id, tree) => {
                if tree.is_none() {
                    namespace.records.end_roster(id);
                }
                namespace.trees.set(id, tree)
            }
            Self::Order(mandate) => sequencer::set_running(namespace, mandate),
        }
    }
}

fn recall(
    namespace: &Namespace,
    inode: InodeId,
    keep: Level,
    spared: Option<ClientId>,
    news: impl Fn(Release) -> News,
) {
    let mut sessions = namespace.sessions.borrow_mut();
    let holders = namespace.leases.borrow_mut().recall(inode, keep, spared, namespace.host.now());
    for (client, release) in holders {
        sessions.want(client);
        release.into_iter().for_each(|release| sessions.tell(client, news(release)));
    }
}

/// A server that has never heard from a client takes its word for its leases and locks. Otherwise
/// the client can only lower its leases: it may have given some up, or missed their grants.
fn attach(namespace: &Namespace, client: ClientId, era: Era, mut claims: Attach) {
    if claims.era != Some(era) {
        (claims.leases, claims.locks) = Default::default();
    }
    let may_write = claims.leases.iter().any(|&(_, level)| level == Level::Exclusive);
    let is_first = namespace.sessions.borrow_mut().attach(client, era, claims.profile, may_write);
    if !is_first {
        let leases = namespace.leases.borrow();
        claims
            .leases
            .iter_mut()
            .for_each(|(id, level)| *level = leases.level(*id, client).min(*level));
    }
    let unpinned = namespace.leases.borrow_mut().replace(client, claims.leases);
    if is_first {
        let locks =
            |(id, lock): (InodeId, Lock)| namespace.locks.borrow_mut().restore(client, id, lock);
        claims.locks.into_iter().for_each(locks);
    }
    unpin(namespace, client, unpinned);
    namespace.keeper.wake();
    if is_first && !namespace.sessions.borrow().is_in_grace() {
        look_at_all_trees(namespace);
    }
}

pub(crate) fn forget(namespace: &Namespace, client: ClientId) {
    let (own, was_in_grace) =
        (namespace.of_client(client), namespace.sessions.borrow().is_in_grace());
    namespace.sessions.borrow_mut().forget(client);
    if let Ok(namespace) = &own {
        namespace.locks.borrow_mut().stop_waiting(client);
        let unpinned = namespace.leases.borrow_mut().replace(client, Vec::new());
        unpin(namespace, client, unpinned);
        namespace.collector.look_at_all();
    }
    if was_in_grace {
        look_at_all_trees(namespace);
    }
    namespace.sequencer.wake();
}

fn look_at_all_trees(namespace: &Namespace) {
    namespace.trees.served().iter().for_each(|tree| tree.collector.look_at_all());
}

pub(crate) fn release(namespace: &Namespace, client: ClientId, mut releases: Vec<Release>) {
    releases.retain(|&release| namespace.leases.borrow_mut().release(client, release));
    unpin(namespace, client, releases.into_iter().map(|release| release.inode).collect());
}

/// Ends all that a client had by its pins on these inodes.
fn unpin(namespace: &Namespace, client: ClientId, inodes: Vec<InodeId>) {
    for inode in inodes {
        for waiter in namespace.locks.borrow_mut().drop_all(client, inode) {
            namespace.sessions.borrow_mut().tell(waiter, News::Unlocked(inode));
        }
        if namespace.leases.borrow_mut().stops_awaiting(inode) {
            namespace.collector.note(inode);
        }
    }
    namespace.rounds.note_progress();
}
