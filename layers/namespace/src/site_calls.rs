//! What a partition's server does for the replicator, apart from its orders.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use plait_model::{
    Edition, Errand, FsError, InodeId, Level, News, Refusal, ReplicatorAnswer, ReplicatorRequest,
    SiteTree, TreeState, decode, encode,
};
use plait_netproto::ClientId;
use plait_netproto::node::Purpose;
use plait_runtime::Signal;
use plait_sites::{Call, Charter, Reply, Stir, keys, parts};

use crate::landing::Delivery;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

const AWAIT_TIME: Duration = Duration::from_secs(2);
/// A client that has closed a file lets go of it once its kernel's names have run out.
const LET_GO_TIME: Duration = Duration::from_millis(1200);
const LET_GO_POLL: Duration = Duration::from_millis(20);

/// Counts the batches that have changed main.
#[derive(Default)]
pub(crate) struct Stirs {
    count: Cell<u64>,
    changed: Signal,
}

impl Stirs {
    pub(crate) fn note(&self) {
        self.count.update(|count| count + 1);
        self.changed.notify();
    }
}

pub(crate) async fn answer(
    main: &Namespace,
    client: ClientId,
    call: &[u8],
) -> Result<Bytes, Refusal> {
    let stir = || Stir { server: main.rounds.header().server, count: main.stirs.count.get() };
    let reply = match decode(call)? {
        Call::Await(last) => {
            main.host.within(AWAIT_TIME, main.stirs.changed.until(|| stir() != last)).await;
            Reply::Stir(stir())
        }
        Call::Trees => Reply::Trees(
            main.trees.select(|tree| tree.site.is_some() && tree.state == TreeState::Open),
        ),
        Call::Deliver(inbox, records, ops) => {
            if !matches!(main.trees.get(inbox).and_then(|tree| tree.site), Some(SiteTree::Inbox(_)))
            {
                return Err(FsError::Stale.into());
            }
            let delivery = Delivery { records, ops };
            main.step(Actor::Client(client), async |txn| delivery.store(txn, inbox)).await?;
            Reply::Delivered(main.token.get())
        }
        Call::Save(charter) => {
            main.step(Actor::Client(client), async |txn| save(txn, &charter).await).await?
        }
        Call::Force(inodes) => {
            let step = async |txn: &mut Txn<'_>| {
                inodes.iter().for_each(|&id| txn.put(keys::of(keys::FORCED, id), &()));
                Ok(Reply::Done)
            };
            main.step(Actor::Client(client), step).await?
        }
        Call::Issue => {
            let step =
                async |txn: &mut Txn<'_>| Ok(Reply::Issued(InodeId(txn.new_ids(1)?.0.start)));
            main.step(Actor::Server, step).await?
        }
        Call::IsInUse(id) => Reply::IsInUse(is_in_use(main, client, id).await),
        Call::Reach(epoch) => {
            main.groups.atlas().reach(epoch).await;
            Reply::Done
        }
    };
    Ok(encode(&reply))
}

pub(crate) async fn fetch(
    server: &Namespace,
    file: InodeId,
    edition: Edition,
    bytes: Range<u64>,
) -> Result<ReplicatorAnswer, Refusal> {
    if !server.groups.map().is_owned() {
        return Err(FsError::Invalid.into());
    }
    let read = ReplicatorRequest::Errand(0, Errand::Read(file, edition, bytes));
    // The replicator goes on fetching, and the client's connection is not held up.
    let answer = server.host.within(AWAIT_TIME, server.groups.atlas().call_replicator(read)).await;
    Ok(answer.ok_or(Refusal::Again)??)
}

async fn save(txn: &mut Txn<'_>, charter: &Charter) -> Result<Reply, Setback> {
    let part = async |number| txn.raw(parts::key(&keys::charter(), number)).await;
    let old: Option<Charter> = parts::gather(part(0).await?, &part).await?;
    if old.as_ref() != Some(charter)
        && old.as_ref().map_or(0, |old| old.revision) + 1 != charter.revision
    {
        return Err(FsError::Stale.into());
    }
    // A full site still has to pause, and to hear who has left.
    txn.count_as(Purpose::Upkeep);
    let old_parts = old.map_or(0, |old| parts::count(&encode(&old)));
    for (key, part) in parts::replace(&keys::charter(), old_parts, Some(&encode(charter))) {
        txn.set(key, part);
    }
    Ok(Reply::Done)
}

async fn is_in_use(main: &Namespace, asker: ClientId, id: InodeId) -> bool {
    let deadline = main.host.now() + LET_GO_TIME;
    loop {
        let is_holder = |&client: &ClientId| {
            client != asker && main.leases.borrow().level(id, client) > Level::None
        };
        let holders: Vec<_> =
            main.sessions.borrow().all().map(|(client, _)| client).filter(is_holder).collect();
        // After a restart, a client may have yet to say what it has open.
        if holders.is_empty() && !main.sessions.borrow().is_in_grace() {
            return false;
        } else if main.host.now() >= deadline {
            return true;
        }
        holders
            .iter()
            .for_each(|&holder| main.sessions.borrow_mut().tell(holder, News::Wanted(id)));
        main.host.sleep(LET_GO_POLL).await;
    }
}
