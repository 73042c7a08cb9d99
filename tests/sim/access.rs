//! A token reaches what it covers, and nothing else, whatever its holder sends.

use std::time::Duration;

use bytes::Bytes;
use plait_client::{Client, Cluster, Denial, FsError, InodeId, NewKind, PartitionId, RenameMode};
use plait_cluster::{Amendment, Atlas, Entrance, Groups, TokenEntry};
use plait_model::{
    Answer, Attach, Birth, Change, Deferred, Edit, Era, HEAD_BYTES, Level, Order, Profile, Refusal,
    Reply, Request, STRIPE_BYTES, Sequence, StripeIndex, Ticket, Timestamp, Work, keys,
};
use plait_netproto::node::{
    self, Batch, Call, CallError, Epoch, Generation, Group, GroupId, NodeError, ObjectId, Op,
    Stability, Stamp,
};
use plait_netproto::{Expiry, Link, Pass, Patience, Right, TokenId, Warrant};

use crate::trees::snapshot;
use crate::world::{
    Shape, World, caching, contents, directory_on, in_root, new_file, node, place, problems, seeds,
};

const SHAPE: Shape = Shape { partitions: 3, ..Shape::MIRRORED };
const FILE_BYTES: usize = 200_000;

fn run(seed: u64, test: impl AsyncFnOnce(&World)) {
    World::run_with(seed, SHAPE, async |world| {
        world.host.within(Duration::from_secs(1000), test(world)).await.expect("it never ended");
    });
}

/// `/in/sub/mine` and `/out/secret`, with a partition for each of the three directories.
struct Tree {
    owner: Client,
    inside: InodeId,
    sub: InodeId,
    mine: InodeId,
    outside: InodeId,
    secret: InodeId,
}

impl Tree {
    async fn plant(world: &World) -> Self {
        let owner = world.client().await;
        let inside = directory_on(&owner, in_root("in"), 1).await;
        let sub = directory_on(&owner, place(inside, "sub"), 2).await;
        let outside = directory_on(&owner, in_root("out"), 2).await;
        let mine = new_file(&owner, place(sub, "mine"), vec![1; FILE_BYTES]).await.id();
        let secret = new_file(&owner, place(outside, "secret"), vec![2; FILE_BYTES]).await.id();
        Self { owner, inside, sub, mine, outside, secret }
    }

    async fn assert_secret_is_intact(&self) {
        assert!(contents(&self.owner, place(self.outside, "secret")).await == [2; FILE_BYTES]);
        assert_eq!(problems(&self.owner).await, [""; 0]);
    }
}

async fn issue(world: &World, root: InodeId, right: Right, lifetime: Option<Duration>) -> Entrance {
    let (atlas, id) = (Atlas::new(&world.host, &world.latest()), TokenId(world.host.random_u64()));
    let expires = lifetime.map(|lifetime| Expiry::after(world.host.wall_clock(), lifetime));
    let (path, read_only) = (String::new(), right == Right::Read);
    let entry = TokenEntry { id, root, path, read_only, expires: expires.map(|at| at.0) };
    atlas.amend(&Amendment::AddToken(entry)).await.unwrap();
    let pass = Pass { token: id, expires: expires.unwrap_or(Expiry::NEVER), issued: atlas.epoch() };
    Entrance::new(&atlas.map(), world.cluster.key.issue(pass))
}

async fn limited(world: &World, root: InodeId, right: Right) -> Cluster {
    issue(world, root, right, None).await.enter(&world.host).await.unwrap()
}

async fn revoke(world: &World, cluster: &Cluster) {
    let atlas = Atlas::new(&world.host, &world.latest());
    atlas.amend(&Amendment::RevokeToken(cluster.key.pass().unwrap().token)).await.unwrap();
    for partition in cluster.map.partition_ids() {
        let link = world.link(partition.0);
        while link.call(Request::Enforce(atlas.epoch())).await.unwrap().outcome.is_err() {}
    }
}

fn object(inode: InodeId, stripe: Option<u64>) -> ObjectId {
    keys::object(inode, stripe.map(StripeIndex), Birth::FIRST)
}

fn change(change: Change) -> Request {
    Request::Change { ticket: Ticket { slot: 0, sequence: 1, tag: None }, change, hasty: false }
}

fn defer(work: Work) -> Request {
    let deferred = Deferred { sequence: Sequence(1), time: Timestamp::default(), work };
    Request::Deferred(Epoch(1), vec![deferred])
}

fn denied<T>(denial: Denial) -> Result<T, FsError> {
    Err(denial.into())
}

/// A token's holder that talks to a server and the nodes with no client in between.
struct Raw {
    cluster: Cluster,
    groups: Groups,
    link: Link<Request, Reply>,
    era: Option<Era>,
}

impl Raw {
    async fn new(world: &World, cluster: &Cluster, partition: u8) -> Self {
        let route = cluster.map.partition_route(PartitionId(partition));
        let link = Link::new(&world.host, route, cluster.key.clone(), Patience::Endless);
        let groups = Groups::new(&world.host, cluster, Patience::Endless);
        let mut raw = Self { cluster: cluster.clone(), groups, link, era: None };
        raw.attach(Vec::new()).await;
        raw
    }

    async fn attach(&mut self, leases: Vec<(InodeId, Level)>) {
        let claims = Attach { profile: Profile::default(), era: self.era, leases, locks: vec![] };
        let Ok(Answer::Standing(standing)) = self.call(Request::Attach(claims)).await else {
            panic!("it was not let in");
        };
        self.era = Some(standing.era);
    }

    async fn call(&self, request: Request) -> Result<Answer, FsError> {
        loop {
            match self.link.call(request.clone()).await?.outcome {
                Ok(answer) => return Ok(answer),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(refusal) => assert_eq!(refusal, Refusal::Again),
            }
        }
    }

    async fn warrant(&self, object: ObjectId, right: Right) -> Result<Warrant, FsError> {
        match self.call(Request::Warrant { object, right, epoch: Epoch(1) }).await? {
            Answer::Warrant(warrant) => Ok(*warrant),
            answer => panic!("{answer:?}"),
        }
    }

    /// For the file's first stripe.
    async fn warrant_to_write(&self, inode: InodeId) -> Warrant {
        let need = Level::Exclusive;
        self.call(Request::Acquire { inode, need, wish: need }).await.unwrap();
        self.call(Request::Map(inode, StripeIndex(0), None)).await.unwrap();
        self.warrant(object(inode, Some(0)), Right::Write).await.unwrap()
    }

    fn copies(&self, id: GroupId, warrants: &[&Warrant]) -> impl Iterator<Item = Group> {
        let (map, warrants) = (&self.cluster.map, warrants.iter().copied().cloned());
        let group = map.group(id).unwrap();
        group.current().map(move |copy| Group {
            warrants: warrants.clone().collect(),
            ..self.groups.shard(map, copy.device, copy.shard, id, group.epoch)
        })
    }

    /// What each copy of the warrant's group says to a read, and if it is for writing to a write.
    async fn uses(&self, warrant: &Warrant) -> Vec<Result<(), String>> {
        let mut outcomes = Vec::new();
        for copy in self.copies(warrant.terms.group, &[warrant]) {
            outcomes.push(copy.read(warrant.terms.object, 0, 1).await.map(drop));
            if warrant.terms.right == Right::Write {
                outcomes.push(copy.change(write(warrant.terms.object, warrant)).await.map(drop));
            }
        }
        outcomes.into_iter().map(|one| one.map_err(|error| error.to_string())).collect()
    }

    async fn can_use(&self, warrant: &Warrant) -> bool {
        let outcomes = self.uses(warrant).await;
        assert!(outcomes.iter().all(|one| one.is_ok() == outcomes[0].is_ok()), "{outcomes:?}");
        outcomes[0].is_ok()
    }
}

fn write(object: ObjectId, warrant: &Warrant) -> Call {
    Call::Write {
        object,
        offset: HEAD_BYTES,
        generation: Generation(1),
        stamp: Stamp(7),
        stability: Stability::Stable,
        condition: Some(warrant.terms.condition.clone()),
        data: "x".into(),
    }
}

#[test]
fn a_limited_client_works_within_its_subtree_through_restarts_and_a_lost_node() {
    for seed in seeds(2, 100) {
        run(seed, async |world| {
            let tree = Tree::plant(world).await;
            let cluster = limited(world, tree.inside, Right::Write).await;
            let client =
                Client::connect_with(&world.host, &cluster, &caching(64 << 20)).await.unwrap();
            assert_eq!(client.resolve(b"/sub/mine").await.unwrap().id, tree.mine);
            assert_eq!(client.resolve(b"/out").await, Err(FsError::NotFound));

            let deep = directory_on(&client, place(tree.sub, "deep"), 0).await;
            let mut data: Vec<_> = (0..STRIPE_BYTES + 100_000).map(|at| at as u8 | 1).collect();
            let file = new_file(&client, place(deep, "f"), data.clone()).await;
            let copy = new_file(&client, place(tree.inside, "copy"), Vec::new()).await;
            file.sync().await.unwrap();
            world.restart_servers();
            file.punch(100_000..150_000).await.unwrap();
            data[100_000..150_000].fill(0);
            assert_eq!(copy.copy_from(&file, 0, 0, u64::MAX).await, Ok(data.len() as u64));

            world.node(seed as u8 % 3).kill();
            file.write_at(STRIPE_BYTES - 2, "edit".into()).await.unwrap();
            client.link(file.id(), place(tree.inside, "link")).await.unwrap();
            let (from, to) = (place(tree.sub, "deep"), place(tree.inside, "moved"));
            client.rename(from, to, RenameMode::Replace).await.unwrap();
            tree.owner.migrate(file.id(), PartitionId(2)).await.unwrap();
            assert!(contents(&client, place(tree.inside, "copy")).await == data);
            data[STRIPE_BYTES as usize - 2..][..4].copy_from_slice(b"edit");
            assert!(contents(&tree.owner, place(deep, "f")).await == data);

            // An open file outlasts its names.
            client.unlink(place(deep, "f")).await.unwrap();
            client.unlink(place(tree.inside, "link")).await.unwrap();
            client.remove_directory(place(tree.inside, "moved")).await.unwrap();
            world.pass(601).await;
            assert!(file.read_at(0, usize::MAX).await.unwrap() == data);
            drop((file, copy));
            client.disconnect().await.unwrap();
            tree.assert_secret_is_intact().await;
            tree.owner.disconnect().await.unwrap();
            world.assert_at_rest().await;
        });
    }
}

#[test]
fn a_limited_client_goes_on_writing_while_a_copy_is_healed() {
    for seed in seeds(2, 100) {
        run(seed, async |world| {
            let tree = Tree::plant(world).await;
            let cluster = limited(world, tree.inside, Right::Write).await;
            let client = Client::connect(&world.host, &cluster).await.unwrap();
            let file = client.open(tree.mine).await.unwrap();
            let group = cluster.map.place(tree.mine, StripeIndex(0));
            let device = cluster.map.group(group).unwrap().replicas[0].device;
            let node = world.node(cluster.map.node_of(device).id.0);
            node.kill();
            file.write_at(HEAD_BYTES, "missed".into()).await.unwrap();
            assert_eq!(world.copies(group).len(), 1);

            node.restart(&world.cluster.key);
            let (deadline, mut count) = (world.host.now() + Duration::from_secs(60), 0u64);
            while world.copies(group).len() < 2 {
                assert!(world.host.now() < deadline, "it has not been healed");
                count += 1;
                file.write_at(HEAD_BYTES + 8, count.to_le_bytes().to_vec().into()).await.unwrap();
                world.host.sleep(Duration::from_millis(2)).await;
            }
            for copy in world.copies(group) {
                let found = copy.read(object(tree.mine, Some(0)), HEAD_BYTES, 16).await.unwrap();
                assert_eq!(found, [&b"missed\x01\x01"[..], &count.to_le_bytes()].concat());
            }
        });
    }
}

#[test]
fn a_server_refuses_what_lies_outside_whatever_id_it_is_given() {
    run(1, async |world| {
        let Tree { inside, sub, mine, outside, secret, .. } = Tree::plant(world).await;
        let raw = Raw::new(world, &limited(world, inside, Right::Write).await, 2).await;
        let (own, theirs, mode) =
            (place(sub, "mine"), place(outside, "secret"), RenameMode::Replace);
        let acquire = |inode| Request::Acquire { inode, need: Level::None, wish: Level::Shared };
        let warrant = |stripe| Request::Warrant {
            object: object(secret, stripe),
            right: Right::Read,
            epoch: Epoch(1),
        };
        for request in [
            acquire(secret),
            acquire(outside),
            acquire(InodeId::ROOT),
            Request::Lookup(theirs.clone()),
            Request::List {
                directory: outside,
                after: Default::default(),
                limit: 10,
                wish: Level::None,
            },
            Request::Stripe(secret, StripeIndex(0)),
            Request::Stripes(secret, StripeIndex(0)),
            Request::Fetch(secret, plait_model::Edition(0), 0..1),
            Request::Claim(secret, Vec::new()),
            warrant(None),
            warrant(Some(0)),
            change(Change::Create(place(outside, "new"), node(NewKind::File))),
            change(Change::Link(place(sub, "stolen"), secret)),
            change(Change::Link(place(outside, "planted"), mine)),
            change(Change::Remove { place: theirs.clone(), directory: false }),
            change(Change::Remove { place: in_root("in"), directory: true }),
            change(Change::Rename { from: theirs.clone(), to: own.clone(), mode }),
            change(Change::Rename { from: own.clone(), to: theirs.clone(), mode }),
        ] {
            assert_eq!(raw.call(request.clone()).await, denied(Denial::Outside), "{request:?}");
        }
        for request in [
            Request::Counters,
            Request::Peer(Bytes::new()),
            Request::Check(None),
            Request::Enforce(Epoch(1)),
            change(Change::Migrate(mine, PartitionId(0))),
        ] {
            assert_eq!(raw.call(request.clone()).await, denied(Denial::NeedsKey), "{request:?}");
        }
        let need = Level::Exclusive;
        raw.call(Request::Acquire { inode: sub, need, wish: need }).await.unwrap();
        for request in [
            Request::Map(secret, StripeIndex(0), None),
            defer(Work::Edit(secret, Edit::Punch(0..10))),
            defer(Work::Names(Change::Link(place(sub, "stolen"), secret), None)),
            defer(Work::Names(Change::Remove { place: theirs, directory: false }, None)),
        ] {
            assert_eq!(raw.call(request.clone()).await, Err(FsError::Evicted), "{request:?}");
        }
        raw.call(Request::Lookup(own)).await.unwrap();
    });
}

#[test]
fn a_restarted_server_takes_no_claim_on_what_lies_outside() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let mut raw = Raw::new(world, &limited(world, tree.inside, Right::Write).await, 2).await;
        world.restart_server(2);
        let unborn = (1..100).map(|ahead| InodeId(tree.secret.0 + ahead));
        let claimed = unborn.chain([tree.mine, tree.secret]);
        raw.attach(claimed.map(|id| (id, Level::Exclusive)).collect()).await;
        let punch = |id| defer(Work::Edit(id, Edit::Punch(0..10)));
        assert_eq!(raw.call(punch(tree.secret)).await, Err(FsError::Evicted));
        let later = new_file(&tree.owner, place(tree.outside, "later"), vec![3; 10]).await.id();
        assert_eq!(raw.call(punch(later)).await, Err(FsError::Evicted));
        assert_eq!(raw.call(punch(tree.mine)).await, Ok(Answer::Applied(1)));
    });
}

#[test]
fn what_is_moved_out_is_out_of_reach_and_what_is_moved_in_is_within_it() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let raw = Raw::new(world, &limited(world, tree.inside, Right::Write).await, 2).await;
        let head = async |inode| raw.warrant(object(inode, None), Right::Read).await;
        let early = head(tree.mine).await.unwrap();
        assert_eq!(head(tree.secret).await, denied(Denial::Outside));
        let (sub, out) = (place(tree.inside, "sub"), in_root("out"));
        tree.owner.rename(sub, out, RenameMode::Exchange).await.unwrap();
        head(tree.secret).await.unwrap();
        for _ in 0..301 {
            // Which keeps the session, and so its warrants, from ending.
            raw.call(Request::Poll).await.unwrap();
        }
        assert_eq!(head(tree.mine).await, denied(Denial::Outside));
        assert!(raw.uses(&early).await[0].as_ref().unwrap_err().contains("has expired"));
    });
}

#[test]
fn a_node_serves_just_what_a_genuine_warrant_names() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let raw = Raw::new(world, &limited(world, tree.inside, Right::Write).await, 2).await;
        let other = Raw::new(world, &limited(world, tree.outside, Right::Read).await, 2).await;
        let (own, theirs) = (object(tree.mine, Some(0)), object(tree.secret, Some(0)));
        let borrowed = other.warrant(theirs, Right::Read).await.unwrap();
        let (writing, reading) =
            (raw.warrant_to_write(tree.mine).await, raw.warrant(own, Right::Read).await.unwrap());
        let head = raw.warrant(object(tree.mine, None), Right::Read).await.unwrap();
        assert!(raw.can_use(&writing).await && raw.can_use(&head).await);
        assert_eq!(raw.warrant(head.terms.object, Right::Write).await, denied(Denial::NeedsKey));

        let mut altered = writing.clone();
        (altered.terms.object, altered.terms.group) = (theirs, borrowed.terms.group);
        let self_sealed = Warrant::seal(altered.terms.clone(), &raw.cluster.key);
        let read = |object| Call::Read { object, offset: 0, length: 10 };
        let batch = |ops| {
            let conditions = vec![writing.terms.condition.clone()];
            Call::Batch(Batch { conditions, ops, ..Batch::default() })
        };
        let punch = |object| Op::Punch { object, offset: 0, length: 1 << 20 };
        let (here, there) = (writing.terms.group, borrowed.terms.group);
        let (epoch, late) = (raw.cluster.map.group(here).unwrap().epoch, Epoch(u64::MAX));
        let (home, secret_head) = (head.terms.group, object(tree.secret, None));
        let clone = Op::Clone { source: theirs, target: own };
        let rows = [
            (there, epoch, None, read(theirs), "needs a warrant"),
            (there, epoch, Some(&borrowed), read(theirs), "another token's"),
            (there, epoch, Some(&altered), read(theirs), "forged"),
            (there, epoch, Some(&self_sealed), write(theirs, &writing), "forged"),
            (home, epoch, Some(&writing), read(secret_head), "another group"),
            (home, epoch, Some(&head), read(secret_head), "another object"),
            (home, epoch, Some(&head), write(head.terms.object, &head), "reading only"),
            (home, epoch, Some(&head), Call::Get { keys: vec![keys::HEADER] }, "cluster's key"),
            (here, epoch, Some(&reading), write(own, &reading), "reading only"),
            (here, epoch, Some(&reading), batch(vec![punch(own)]), "reading only"),
            (here, epoch, Some(&writing), write(theirs, &writing), "another object"),
            (here, epoch, Some(&writing), batch(vec![punch(theirs)]), "another object"),
            (here, epoch, Some(&writing), batch(vec![clone]), "another object"),
            (here, epoch, Some(&writing), batch(vec![punch(own), punch(theirs)]), "one punch"),
            (here, epoch, Some(&writing), batch(vec![Op::Remove { object: own }]), "one punch"),
            (here, epoch, Some(&writing), Call::Objects { after: None, limit: 9 }, "cluster's key"),
            (here, late, Some(&writing), write(own, &writing), "earlier epoch"),
            (here, late, Some(&writing), Call::Fence, "cannot raise a fence"),
        ];
        for (group, epoch, warrant, call, reason) in rows {
            let Group { link, warrants, .. } =
                raw.copies(group, warrant.as_slice()).next().unwrap();
            let request = node::Request { group, epoch, call, warrants };
            let reply = link.call(request.clone()).await.unwrap();
            let is_denied = matches!(&reply, Err(NodeError::Denied(why)) if why.contains(reason));
            assert!(is_denied, "{request:?} got {reply:?}");
        }
        let unconditional = Batch { ops: vec![punch(own)], ..Batch::default() };
        let outcome = raw.copies(here, &[&writing]).next().unwrap().batch(unconditional).await;
        assert!(matches!(outcome, Err(CallError::Node(NodeError::ConditionFailed(_)))));
        drop((raw, other));
        tree.assert_secret_is_intact().await;
    });
}

#[test]
fn a_warden_shows_a_token_no_other_and_lets_it_amend_nothing() {
    run(1, async |world| {
        let first = limited(world, InodeId::ROOT, Right::Write).await;
        let second = limited(world, InodeId::ROOT, Right::Write).await;
        assert_eq!(second.map.tokens, world.map().tokens[1..]);
        let revocation = Amendment::RevokeToken(first.map.tokens[0].id);
        Atlas::new(&world.host, &second).amend(&revocation).await.unwrap_err();
        assert_eq!(world.map().tokens.len(), 2);
    });
}

#[test]
fn a_token_for_reading_changes_nothing() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let cluster = limited(world, InodeId::ROOT, Right::Read).await;
        let client = Client::connect_with(&world.host, &cluster, &caching(64 << 20)).await.unwrap();
        let theirs = place(tree.outside, "secret");
        assert!(contents(&client, theirs.clone()).await == [2; FILE_BYTES]);
        let file = client.open(tree.secret).await.unwrap();
        assert_eq!(file.write_at(0, "x".into()).await, denied(Denial::ReadOnly));
        assert_eq!(file.punch(0..1).await, denied(Denial::ReadOnly));
        assert_eq!(client.unlink(theirs.clone()).await, denied(Denial::ReadOnly));

        let (raw, need) = (Raw::new(world, &cluster, 2).await, Level::Exclusive);
        let stripe = object(tree.secret, Some(0));
        for request in [
            Request::Acquire { inode: tree.secret, need, wish: need },
            Request::Map(tree.secret, StripeIndex(0), None),
            Request::Warrant { object: stripe, right: Right::Write, epoch: Epoch(1) },
            Request::Space { unsaved_bytes: u64::MAX, more: true },
            Request::Pool,
            defer(Work::Edit(tree.secret, Edit::Punch(0..10))),
            change(Change::Remove { place: theirs, directory: false }),
        ] {
            assert_eq!(raw.call(request.clone()).await, denied(Denial::ReadOnly), "{request:?}");
        }
        tree.assert_secret_is_intact().await;
    });
}

#[test]
fn revoking_a_token_stops_its_reads_and_writes_at_the_nodes_at_once() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let entrance = issue(world, tree.inside, Right::Write, None).await;
        let cluster = entrance.enter(&world.host).await.unwrap();
        let spared = limited(world, tree.outside, Right::Write).await;
        let spared = Client::connect(&world.host, &spared).await.unwrap();
        let spared = spared.open(tree.secret).await.unwrap();
        let client = Client::connect_with(&world.host, &cluster, &caching(64 << 20)).await.unwrap();
        let file = new_file(&client, place(tree.sub, "open"), vec![4; FILE_BYTES]).await;
        file.sync().await.unwrap();
        let raw = Raw::new(world, &cluster, 2).await;
        let head = raw.warrant(object(tree.mine, None), Right::Read).await.unwrap();
        let stripe = raw.warrant_to_write(tree.mine).await;
        assert!(raw.can_use(&head).await && raw.can_use(&stripe).await);
        spared.read_at(0, FILE_BYTES).await.unwrap();

        revoke(world, &cluster).await;
        assert!(!raw.can_use(&head).await && !raw.can_use(&stripe).await);
        assert_eq!(raw.call(Request::Poll).await, denied(Denial::Revoked));
        assert_eq!(file.read_at(0, FILE_BYTES).await, denied(Denial::Revoked));
        assert_eq!(file.write_at(HEAD_BYTES, "x".into()).await, denied(Denial::Revoked));
        assert_eq!(client.resolve(b"/sub/open").await, denied(Denial::Revoked));
        assert_eq!(entrance.enter(&world.host).await.map(drop), denied(Denial::Revoked));
        assert_eq!(Client::connect(&world.host, &cluster).await.map(drop), denied(Denial::Revoked));
        drop(file);
        world.host.within(Duration::from_secs(1), client.disconnect()).await.unwrap().unwrap();

        spared.write_at(HEAD_BYTES, vec![2; 10].into()).await.unwrap();
        assert!(spared.read_at(0, FILE_BYTES).await.unwrap() == vec![2; FILE_BYTES]);
        assert!(contents(&tree.owner, place(tree.sub, "open")).await == [4; FILE_BYTES]);
    });
}

#[test]
fn warrants_end_with_their_session_even_if_one_is_asked_for_as_it_detaches() {
    for seed in seeds(2, 50) {
        run(seed, async |world| {
            let tree = Tree::plant(world).await;
            let cluster = limited(world, tree.inside, Right::Read).await;
            let (first, second) =
                (Raw::new(world, &cluster, 2).await, Raw::new(world, &cluster, 2).await);
            let object = object(tree.mine, None);
            let warrant = first.warrant(object, Right::Read).await.unwrap();
            first.call(Request::Detach).await.unwrap();
            world.pass(1).await;
            assert!(!first.can_use(&warrant).await);

            // So that the subtree's check has nothing to wait for.
            second.call(Request::Stripe(tree.mine, StripeIndex(0))).await.unwrap();
            let late =
                second.link.call(Request::Warrant { object, right: Right::Read, epoch: Epoch(1) });
            let (_, late) = futures_lite::future::zip(second.call(Request::Detach), late).await;
            assert!(late.unwrap().outcome.is_err());
        });
    }
}

#[test]
fn a_token_ends_when_it_expires_and_frees_what_it_held() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let entrance = issue(world, tree.inside, Right::Write, Some(Duration::from_secs(5))).await;
        let cluster = entrance.enter(&world.host).await.unwrap();
        let client = Client::connect_with(&world.host, &cluster, &caching(64 << 20)).await.unwrap();
        let file = new_file(&client, place(tree.sub, "open"), vec![4; FILE_BYTES]).await;
        let raw = Raw::new(world, &cluster, 2).await;
        let warrant = raw.warrant_to_write(tree.mine).await;
        world.pass(8).await;

        let outcomes = raw.uses(&warrant).await;
        assert!(outcomes.iter().all(|one| one.as_ref().is_err_and(|why| why.contains("expired"))));
        assert_eq!(file.read_at(0, 1).await, denied(Denial::Expired));
        assert_eq!(client.resolve(b"/sub").await, denied(Denial::Expired));
        assert_eq!(entrance.enter(&world.host).await.map(drop), denied(Denial::Expired));
        let read = contents(&tree.owner, place(tree.sub, "open"));
        assert!(world.host.within(Duration::from_secs(1), read).await.unwrap() == [4; FILE_BYTES]);
    });
}

#[test]
fn a_token_can_neither_change_a_snapshot_nor_reach_one() {
    run(1, async |world| {
        let tree = Tree::plant(world).await;
        let cluster = limited(world, tree.inside, Right::Write).await;
        let raw = Raw::new(world, &cluster, 2).await;
        let warrant = raw.warrant_to_write(tree.mine).await;
        // It says that it has stopped writing, and keeps its warrant.
        raw.call(Request::Hushed).await.unwrap();
        let made = tree.owner.create_tree(snapshot("s"), None).await.unwrap();
        assert!(!raw.can_use(&warrant).await);
        assert_eq!(raw.warrant(warrant.terms.object, Right::Write).await, Err(FsError::Invalid));

        let profile = Profile { tree: made.id, ..Profile::default() };
        let attach = Request::Attach(Attach { profile, era: None, leases: vec![], locks: vec![] });
        for request in [attach, Request::Trees, Request::Order(1, Order::End(snapshot("s")))] {
            assert_eq!(raw.call(request).await, denied(Denial::NeedsKey));
        }
        raw.call(Request::Detach).await.unwrap();

        let client = Client::connect(&world.host, &cluster).await.unwrap();
        let file = client.open(tree.mine).await.unwrap();
        file.write_at(0, vec![3; FILE_BYTES].into()).await.unwrap();
        assert!(file.read_at(0, FILE_BYTES).await.unwrap() == vec![3; FILE_BYTES]);
        let view = world.client_of(&snapshot("s")).await;
        assert!(contents(&view, place(tree.sub, "mine")).await == [1; FILE_BYTES]);
    });
}
