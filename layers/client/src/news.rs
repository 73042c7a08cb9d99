//! Keeps the cache in step with what the servers say, in the order in which they say it.

use std::rc::Rc;

use plait_model::{
    Answer, Attach, CONTENTION_TIME, FsError, Grant, Inode, InodeId, LeaseSerial, Level, News,
    PartitionId, Profile, Release, Reply, Standing,
};

use crate::node::Node;
use crate::session::Session;
use crate::shared::Shared;
use crate::{hush, leases, recall, space};

pub(crate) fn take_in(shared: &Shared, from: PartitionId, reply: &mut Reply) {
    let Ok(session) = shared.session(from) else { return };
    shared.groups.atlas().require(reply.epoch);
    if let Ok(Answer::Standing(standing)) = reply.outcome {
        stand(shared, session, standing);
    }
    if session.is_behind(shared) {
        // It is about the lane's last tree.
        return reply.news.clear();
    }
    let known = |id| shared.cache.find(id).filter(|node| node.partition.get() == from);
    for news in reply.news.drain(..) {
        match news {
            News::Granted(id, grant, inode) => granted(shared, from, id, grant, inode),
            News::Changed(id, inode) => {
                known(id).into_iter().for_each(|node| changed(shared, &node, &inode))
            }
            News::Entry(place, target) => {
                // Having forgotten our own unsaved changes, we could not tell if this undoes one.
                let follows = |node: &Rc<Node>| {
                    node.inode.borrow().is_some() || !shared.backlog.is_dirty(node)
                };
                if let Some(directory) = known(place.parent)
                    .filter(|node| node.level() >= Level::Shared && follows(node))
                {
                    shared.names.borrow_mut().learn(
                        &directory,
                        place,
                        target,
                        shared.backlog.settled(),
                    );
                }
            }
            News::Recall(release) => {
                recall::begin(shared, session, known(release.inode), release, None)
            }
            News::Overrule(release) => {
                known(release.inode).inspect(|node| node.exposure.is_overruled.set(true));
                recall::begin(shared, session, known(release.inode), release, None)
            }
            News::Leaving(release, to) => {
                recall::begin(shared, session, known(release.inode), release, Some(to))
            }
            News::Locked(id, lock) => {
                known(id).into_iter().for_each(|node| node.locking.held.borrow_mut().set(lock));
                shared.cache.review(id);
            }
            News::Unlocked(id) => known(id).into_iter().for_each(|node| node.give_chance()),
            News::ReturnSpace => space::give_back(shared),
            News::Head(id, head) => known(id).into_iter().for_each(|node| node.set_head(head)),
            News::Flush(flush) => hush::flush(shared, from, flush),
            News::Hush => hush::begin(shared, from),
            News::Wanted(id) => {
                if let Some(node) = known(id).filter(|node| !node.is_in_use()) {
                    let release = Release { level: Level::None, ..node.release() };
                    recall::begin(shared, session, Some(node), release, None)
                }
            }
        }
    }
}

fn granted(shared: &Shared, from: PartitionId, id: InodeId, grant: Grant, inode: Inode) {
    let (node, now) = (shared.cache.node(id), shared.host.now());
    if node.partition.get() != from && !node.lease.get().migrating {
        // If we had a lease, the inode could move only because we have been evicted over there.
        lose(shared, &node);
    }
    node.partition.set(from);
    node.update_lease(|lease| {
        (lease.level, lease.serial, lease.alone) = (grant.level, grant.serial, grant.alone);
        lease.contended_until = grant.contended.then(|| now + CONTENTION_TIME);
    });
    node.users.last_used.set(Some(now));
    if !shared.backlog.is_dirty(&node) {
        adopt(shared, &node, inode);
    }
    shared.cache.review(id);
}

fn changed(shared: &Shared, node: &Node, inode: &Inode) {
    node.users.has_changed.set(true);
    if inode.is_orphan(node.id) {
        node.users.orphaned.set(true);
        shared.cache.review(node.id);
    }
    // With deferred edits on their way, neither the server's copy nor ours has it all.
    if shared.backlog.is_dirty(node) {
        node.make_stale()
    } else {
        adopt(shared, node, inode.clone())
    }
}

pub(crate) fn adopt(shared: &Shared, node: &Node, inode: Inode) {
    if node.level() >= Level::Shared {
        if inode.directory().is_ok_and(|directory| directory.entries == 0) {
            shared.names.borrow().note_empty(node);
        }
        shared.cache.set_inode(node, Some(inode));
    }
}

fn stand(shared: &Shared, session: &Session, standing: Standing) {
    let earlier = session.standing.replace(Some(standing));
    if earlier.is_none_or(|earlier| earlier.era == standing.era) {
        return;
    }
    tracing::warn!("{} has evicted this client, which was away for too long", session.partition);
    session.pool.take();
    shared.losses.count.update(|count| count + 1);
    for node in shared.cache.all_on(session.partition) {
        lose(shared, &node);
        if node.users.opens.get() > 0 {
            // If it has been removed meanwhile, its next use will say so.
            shared.spawn(async move |shared| drop(leases::hold(shared, &node, Level::Pin).await));
        }
    }
}

/// Deferred changes are lost too, when their turn comes to be saved.
pub(crate) fn lose(shared: &Shared, node: &Rc<Node>) {
    if !node.locking.held.take().0.is_empty() {
        node.locking.losses.update(|count| count + 1);
        node.fail_open_files(&FsError::Evicted);
    }
    node.saving.writing.set(false);
    node.saving.owes_end.set(false);
    node.exposure.forfeit_pages(node.users.opens.get() > 0);
    recall::lower(shared, node, Level::None);
}

/// What to tell a server on a new connection. Any news that was on its way on the last is lost.
pub(crate) fn claims(shared: &Shared, session: &Session) -> Attach {
    let mut claims = Attach {
        profile: Profile { tree: shared.tree_id(), ..shared.profile },
        era: session.era(),
        leases: Vec::new(),
        locks: Vec::new(),
    };
    if session.partition == space::BANK {
        shared.space.forfeit();
    }
    for node in shared.cache.all_on(session.partition) {
        if shared.tickets.are_out() {
            node.make_stale();
        }
        node.update_lease(|lease| lease.serial = LeaseSerial::default());
        node.give_chance();
        claims.leases.extend((node.level() > Level::None).then(|| (node.id, node.level())));
        claims.locks.extend(node.locking.held.borrow().0.iter().map(|&lock| (node.id, lock)));
    }
    claims
}
