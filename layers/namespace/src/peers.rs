//! Having acts done, by whichever partition they are for, this one included.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Cluster;
use plait_model::{
    Answer, FencingToken, FsError, InodeId, PartitionId, Pool, Refusal, Reply, Request, TreeId,
    decode, encode, keys,
};
use plait_netproto::node::Epoch;
use plait_netproto::{ClientId, Link, Patience};
use plait_runtime::{Host, Pending};
use serde::{Deserialize, Serialize};

use crate::acts::{self, Act, Address, Performed};
use crate::gate::Gate;
use crate::header::Header;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::summons::{Response, Summons, Turn};
use crate::txn::{Actor, Setback, Txn};

const MOVES_KNOWN_MAX: usize = 4096;

#[derive(Serialize, Deserialize)]
enum Message {
    Act(Call),
    /// From the sequencer, with its map.
    Summons(Epoch, Summons),
}

#[derive(Serialize, Deserialize)]
struct Call {
    from: PartitionId,
    /// With which the caller started. An act of its predecessor's must not land after its own.
    token: FencingToken,
    /// A file that migrates may have stripes that were written under this map.
    epoch: Epoch,
    /// What follows a seal or a merge there must not come before it here.
    turn: Turn,
    tree: TreeId,
    client: Option<ClientId>,
    act: Act,
}

pub(crate) struct Peers {
    peers: Vec<Peer>,
    token: FencingToken,
    /// Where inodes that have migrated were last found.
    moves: RefCell<LruCache<(TreeId, InodeId), PartitionId>>,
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
        let (start, mut remembered) = match address {
            Address::Home(inode) => (
                namespace.groups.map().home_of(inode),
                self.moves.borrow_mut().get(&(namespace.tree, inode)).copied(),
            ),
            Address::Partition(partition) => (partition, None),
        };
        let mut at = remembered.unwrap_or(start);
        loop {
            let outcome = if at == namespace.partition {
                namespace.step(actor, async |txn| act.apply_once(txn).await).await
            } else {
                self.send(namespace, at, actor, act).await
            };
            match outcome {
                Ok(performed) => return Ok(performed),
                Err(Refusal::Again) => {}
                // What a restore or a merge brings back is at its birthplace, wherever it was before.
                Err(Refusal::Failed(FsError::Stale | FsError::NotFound))
                    if remembered.take().is_some() =>
                {
                    at = start
                }
                Err(Refusal::Moved(partition)) => {
                    at = partition;
                    if let Address::Home(inode) = address {
                        self.moves.borrow_mut().insert((namespace.tree, inode), at);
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
        let call = Call {
            from: namespace.partition,
            token: self.token,
            epoch: namespace.groups.atlas().epoch(),
            turn: namespace.rounds.header().turn,
            tree: namespace.tree,
            client: actor.client(),
            act: act.clone(),
        };
        self.calls.update(|count| count + 1);
        Ok(decode(&self.exchange(namespace, to, &Message::Act(call)).await?)?)
    }

    async fn exchange(
        &self,
        namespace: &Namespace,
        to: PartitionId,
        message: &Message,
    ) -> Result<Bytes, Refusal> {
        let (peer, atlas) =
            (self.peers.get(usize::from(to.0)).ok_or(FsError::Stale)?, namespace.groups.atlas());
        let send = async || peer.link.call(Request::Peer(encode(message))).await;
        let reply = atlas.follow(to, &peer.link, send).await?;
        // The sequencer goes on to read that partition's records and stripes itself.
        if let Message::Summons(..) = message {
            atlas.require(reply.epoch);
        }
        match reply.outcome? {
            Answer::Peer(answer) => Ok(answer),
            _ => Err(acts::mismatch().into()),
        }
    }

    /// Waits for as long as the partition does.
    pub(crate) fn summon<'a>(
        &'a self,
        namespace: &'a Namespace,
        to: PartitionId,
        summons: &'a Summons,
    ) -> Pending<'a, Result<Response, FsError>> {
        Box::pin(async move {
            loop {
                let outcome = if to == namespace.partition {
                    summons.answer(namespace).await
                } else {
                    let message =
                        Message::Summons(namespace.groups.atlas().epoch(), summons.clone());
                    self.exchange(namespace, to, &message)
                        .await
                        .and_then(|response| Ok(decode(&response)?))
                };
                match outcome {
                    Ok(response) => return Ok(response),
                    Err(Refusal::Again) => {}
                    Err(Refusal::Failed(error)) => return Err(error),
                    Err(_) => return Err(acts::mismatch()),
                }
            }
        })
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
        let Ok(main) = namespace.of(TreeId::MAIN) else { return };
        main.spawn(async move |namespace| {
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

pub(crate) async fn serve(main: &Namespace, message: &Bytes) -> Result<Bytes, Refusal> {
    match decode(message)? {
        Message::Act(call) => serve_act(main, call).await,
        Message::Summons(epoch, summons) => {
            main.groups.atlas().reach(epoch).await;
            Ok(encode(&summons.answer(main).await?))
        }
    }
}

async fn serve_act(main: &Namespace, call: Call) -> Result<Bytes, Refusal> {
    let Call { from, token, epoch, turn, tree, client, act } = call;
    main.groups.atlas().reach(epoch).await;
    let is_behind = |header: Header| {
        header.turn < turn
            && (matches!(header.gate, Gate::Frozen | Gate::Held(_)) || header.turn.0 < tree.0)
    };
    if is_behind(main.rounds.header()) {
        let obeyed = async |txn: &mut Txn<'_>| {
            if is_behind(txn.changes.header) { Err(Setback::Wait) } else { Ok(()) }
        };
        main.step(Actor::Server, obeyed).await?;
    }
    let namespace = main.of(tree)?;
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
