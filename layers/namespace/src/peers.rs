//! Having acts done, by whichever partition they are for, this one included.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Cluster;
use plait_model::{
    Answer, FencingToken, FsError, InodeId, PartitionId, Pool, Refusal, Reply, Request, decode,
    encode, keys,
};
use plait_netproto::node::Epoch;
use plait_netproto::{ClientId, Link, Patience};
use plait_runtime::Host;
use serde::{Deserialize, Serialize};

use crate::acts::{self, Act, Address, Performed};
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

const MOVES_KNOWN_MAX: usize = 4096;

#[derive(Serialize, Deserialize)]
struct Call {
    from: PartitionId,
    /// With which the caller started. An act of its predecessor's must not land after its own.
    token: FencingToken,
    /// A file that migrates may have stripes that were written under this map.
    epoch: Epoch,
    client: Option<ClientId>,
    act: Act,
}

pub(crate) struct Peers {
    peers: Vec<Peer>,
    token: FencingToken,
    /// Where inodes that have migrated were last found.
    moves: RefCell<LruCache<InodeId, PartitionId>>,
    directories_placed: Cell<usize>,
    pub calls: Cell<u64>,
}

struct Peer {
    link: Link<Request, Reply>,
    /// IDs for directories that are to be born there.
    pools: RefCell<VecDeque<Pool>>,
    refilling: Cell<bool>,
}

impl Peers {
    pub(crate) fn new(host: &Host, cluster: &Cluster, token: FencingToken) -> Self {
        let peer = |id| Peer {
            link: Link::new(
                host,
                cluster.map.partition_route(id),
                cluster.key.clone(),
                Patience::Endless,
            ),
            pools: RefCell::default(),
            refilling: Cell::new(false),
        };
        let (peers, moves) = (
            cluster.map.partition_ids().map(peer).collect(),
            LruCache::new(MOVES_KNOWN_MAX).into(),
        );
        Self { peers, token, moves, directories_placed: Cell::new(0), calls: Cell::new(0) }
    }

    /// Outlasts any failure but a verdict on the act itself.
    pub(crate) async fn perform(
        &self,
        namespace: &Namespace,
        actor: Actor,
        act: &Act,
    ) -> Result<Performed, FsError> {
        let address = act.address();
        let mut at = match address {
            Address::Home(inode) => {
                self.moves.borrow_mut().get(&inode).copied().unwrap_or(inode.birthplace())
            }
            Address::Partition(partition) => partition,
        };
        loop {
            let outcome = if at == namespace.partition {
                namespace.step(actor, async |txn| act.apply_once(txn).await).await
            } else {
                self.send(namespace, at, actor, act).await
            };
            match outcome {
                Ok(performed) => return Ok(performed),
                Err(Refusal::Again) => {}
                Err(Refusal::Moved(partition)) => {
                    at = partition;
                    if let Address::Home(inode) = address {
                        self.moves.borrow_mut().insert(inode, at);
                    }
                }
                Err(Refusal::Failed(FsError::NoSpace)) if act.grows() => {
                    return Err(FsError::NoSpace);
                }
                Err(
                    refusal @ (Refusal::Failed(
                        FsError::Io(_) | FsError::Unavailable | FsError::NoSpace,
                    )
                    | Refusal::Unattached),
                ) => {
                    pause_after(namespace, &refusal).await;
                }
                Err(Refusal::Failed(error)) => return Err(error),
            }
        }
    }

    async fn send(
        &self,
        namespace: &Namespace,
        to: PartitionId,
        actor: Actor,
        act: &Act,
    ) -> Result<Performed, Refusal> {
        let peer = self.peers.get(usize::from(to.0)).ok_or(FsError::Stale)?;
        let call = Call {
            from: namespace.partition,
            token: self.token,
            epoch: namespace.groups.atlas().epoch(),
            client: actor.client(),
            act: act.clone(),
        };
        self.calls.update(|count| count + 1);
        let send = async || peer.link.call(Request::Peer(encode(&call))).await;
        match namespace.groups.atlas().follow(to, &peer.link, send).await?.outcome? {
            Answer::Peer(performed) => Ok(decode(&performed)?),
            _ => Err(acts::mismatch().into()),
        }
    }

    /// The ID for a directory that is to be born on another partition. They take turns, and one
    /// whose pool has run dry misses its turn, so this asks nobody.
    pub(crate) fn place_directory(&self, namespace: &Namespace) -> Option<InodeId> {
        self.directories_placed.update(|count| count + 1);
        let index =
            (usize::from(namespace.partition.0) + self.directories_placed.get()) % self.peers.len();
        let map = namespace.groups.map();
        if !map.is_available(map.partitions[index].group) {
            return None;
        }
        let mut pools = self.peers[index].pools.borrow_mut();
        let id = pools.front_mut().and_then(Pool::take);
        pools.pop_front_if(|pool| pool.0.is_empty());
        drop(pools);
        self.refill(namespace, PartitionId(index as u8));
        id
    }

    pub(crate) fn refill(&self, namespace: &Namespace, from: PartitionId) {
        let peer = &self.peers[usize::from(from.0)];
        let left: u64 = peer.pools.borrow().iter().map(|pool| pool.0.end - pool.0.start).sum();
        if from == namespace.partition || left >= acts::POOL_IDS / 2 || peer.refilling.replace(true)
        {
            return;
        }
        namespace.spawn(async move |namespace| {
            let peer = &namespace.peers.peers[usize::from(from.0)];
            if let Ok(Performed::Pool(pool)) =
                namespace.peers.perform(namespace, Actor::Server, &Act::Pool(from)).await
            {
                peer.pools.borrow_mut().push_back(pool);
            }
            peer.refilling.set(false);
        });
    }
}

/// Does an act for another partition.
pub(crate) async fn serve(namespace: &Namespace, call: &Bytes) -> Result<Bytes, Refusal> {
    let Call { from, token, epoch, client, act } = decode(call)?;
    namespace.groups.atlas().reach(epoch).await;
    let step = async |txn: &mut Txn<'_>| {
        match txn.read::<FencingToken>(keys::peer(from)).await? {
            Some(latest) if latest > token => return Err(Setback::Wait),
            Some(latest) if latest == token => {}
            _ => txn.put(keys::peer(from), &token),
        }
        act.apply_once(txn).await
    };
    Ok(encode(&namespace.step(client.map_or(Actor::Server, Actor::ErrandOf), step).await?))
}
