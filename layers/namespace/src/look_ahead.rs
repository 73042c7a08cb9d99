//! Looks up ahead of a client that goes through a directory's files in the order in which they were
//! made, as a build or a copy of a listed set does.
//!
//! Entries are stored by hash, so each would cost the client a request and the server two reads.
//! But files that were made together have neighbouring IDs, and their back-pointers give the names.

use plait_model::keys::{self, Table};
use plait_model::{InodeId, Kind, Level, News, Place, Pointer, Target, decode};
use plait_netproto::ClientId;

use crate::entries;
use crate::txn::{Setback, Txn};

/// A lookup follows on the last if its inode's ID is no further on than this.
const GAP_MAX: u64 = 32;
/// So many have to follow on each other first.
const RUN_MIN: u32 = 4;
/// The lead grows with the run, up to this.
const LEAD_MAX: u32 = 128;

/// Where a client's lookups have got to.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    last: Option<InodeId>,
    length: u32,
}

/// For a step that has found an inode, by its name or its ID. This recalls nothing, and waits for
/// nobody.
pub(crate) async fn follow(txn: &mut Txn<'_>, found: InodeId) {
    let (namespace, Some(client)) = (txn.namespace, txn.actor.client()) else { return };
    let Some(before) = namespace.sessions.borrow().get(client).map(|it| it.run) else { return };
    // A step that has to run again must not count twice.
    if !txn.recalls.is_empty() || before.last == Some(found) {
        return;
    }
    let follows = before.last.is_some_and(|last| last < found && found.0 - last.0 <= GAP_MAX);
    let mut run = Run { last: Some(found), length: if follows { before.length + 1 } else { 0 } };
    if run.length >= RUN_MIN {
        // Trouble with a neighbour is for its own lookup to report.
        let places = Box::pin(neighbours(txn, client, found, run.length)).await;
        let mut offered = 0;
        for place in places.unwrap_or_default() {
            let Ok(Some(id)) = Box::pin(offer(txn, place)).await else { break };
            (run.last, offered) = (Some(id), offered + 1);
        }
        run.length = LEAD_MAX.min(2 * offered);
    }
    if let Some(session) = namespace.sessions.borrow_mut().get_mut(client) {
        session.run = run;
    }
}

/// The likely names of the next inodes, in a directory that has this one and that the client is
/// caching. Their records are then in the server's cache.
async fn neighbours(
    txn: &Txn<'_>,
    client: ClientId,
    found: InodeId,
    count: u32,
) -> Result<Vec<Place>, Setback> {
    let (namespace, view) = (txn.namespace, txn.namespace.view());
    let is_cached = |directory| {
        let leases = namespace.leases.borrow();
        leases.level(directory, client) >= Level::Shared
            && !leases.is_contended(directory, namespace.host.now())
    };
    let bound = |ahead| Table::Names.key(InodeId(found.0.saturating_add(ahead)), 0);
    let range = (bound(0), bound(GAP_MAX * u64::from(count)));
    let (records, mut directory) = (&namespace.records, None);
    let (mut places, mut wanted) = (Vec::new(), Vec::new());
    for (key, pointer) in records.shelf(view).scan(range, count + 1).await? {
        let (Pointer { place, .. }, Some((id, _))) = (decode(&pointer)?, keys::parse(&key)) else {
            break;
        };
        if id == found {
            directory = directory.or(Some(place.parent).filter(|&parent| is_cached(parent)));
        } else if Some(place.parent) == directory {
            wanted.extend([keys::inode(id), records.key_of(Table::Entries, &place)]);
            places.push(place);
        }
    }
    records.warm(view, wanted).await?;
    Ok(places)
}

/// Does what a lookup would. `None` if that would take more than this partition's records.
async fn offer(txn: &mut Txn<'_>, place: Place) -> Result<Option<InodeId>, Setback> {
    let (Some(entry), None) = entries::inspect(txn, &place).await? else { return Ok(None) };
    let (target @ Target { inode: id, kind }, client) = (entry.target(), txn.actor.client());
    let (own, others) = {
        let leases = txn.namespace.leases.borrow();
        (client.map(|client| leases.level(id, client)), leases.others(id, client))
    };
    if others == Level::Exclusive || !txn.is_here(id).await? {
        return Ok(None);
    }
    if own < Some(Level::Shared) {
        let inode = txn.inode(id).await?;
        let wish = if kind == Kind::Directory { Level::Shared } else { Level::Exclusive };
        txn.offer(id, &inode, Level::None, wish)?;
    }
    txn.tell(|| News::Entry(place, Some(target)));
    Ok(Some(id))
}
