//! Random calls by several clients at once, held to the model: some order of the calls that overlap
//! has to explain all their outcomes.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use plait_client::{
    AttributeChanges, Client, Cookie, FsError, InodeId, Name, NewKind, PartitionId, Place,
    Position, RenameMode, Sought, XattrMode,
};
use plait_model::{HEAD_BYTES, STRIPE_BYTES};

use crate::model::{Model, Runs};
use crate::world::{World, node};

#[derive(Clone, Debug)]
pub(crate) enum Call {
    /// With whether it is of a directory.
    Create(Place, bool),
    Remove(Place, bool),
    Link(Place, InodeId),
    Rename(Place, Place, RenameMode),
    Lookup(Place),
    List(InodeId),
    Stat(InodeId),
    Read(InodeId),
    /// So many bytes of one value, at an offset or at the end.
    Write(InodeId, Option<u64>, u64, u8),
    Truncate(InodeId, u64),
    Punch(InodeId, u64, u64),
    Copy([InodeId; 2], u64, u64, u64),
    SetXattr(InodeId, u8),
    Xattr(InodeId),
    Migrate(InodeId, PartitionId),
    Sync,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Seen {
    Done,
    Inode(InodeId),
    Names(Vec<(Name, InodeId)>),
    Stat(u32, u64),
    Contents(Runs),
    Xattr(u8),
}

impl Call {
    /// Those that it names by ID, parents aside.
    pub(crate) fn inodes(&self) -> Vec<InodeId> {
        match *self {
            Self::Link(_, id)
            | Self::List(id)
            | Self::Stat(id)
            | Self::Read(id)
            | Self::Write(id, ..)
            | Self::Truncate(id, _)
            | Self::Punch(id, ..)
            | Self::SetXattr(id, _)
            | Self::Xattr(id)
            | Self::Migrate(id, _) => vec![id],
            Self::Copy(both, ..) => both.into(),
            _ => Vec::new(),
        }
    }

    fn parents(&self) -> Vec<InodeId> {
        match self {
            Self::Create(place, _)
            | Self::Remove(place, _)
            | Self::Link(place, _)
            | Self::Lookup(place) => vec![place.parent],
            Self::Rename(from, to, _) => vec![from.parent, to.parent],
            _ => Vec::new(),
        }
    }

    pub(crate) async fn make(&self, client: &Client) -> Result<Seen, FsError> {
        match self.clone() {
            Self::Create(place, directory) => {
                let kind = if directory { NewKind::Directory } else { NewKind::File };
                return Ok(Seen::Inode(client.create(place, node(kind)).await?.id));
            }
            Self::Remove(place, true) => client.remove_directory(place).await?,
            Self::Remove(place, false) => client.unlink(place).await?,
            Self::Link(place, id) => client.link(id, place).await.map(drop)?,
            Self::Rename(from, to, mode) => client.rename(from, to, mode).await?,
            Self::Lookup(place) => return Ok(Seen::Inode(client.lookup(place).await?.id)),
            Self::List(id) => {
                let entries = client.list(id, Cookie::default(), 100).await?.entries;
                let mut names: Vec<_> =
                    entries.into_iter().map(|entry| (entry.name, entry.inode)).collect();
                names.sort();
                return Ok(Seen::Names(names));
            }
            Self::Stat(id) => {
                return client
                    .attributes(id)
                    .await
                    .map(|found| Seen::Stat(found.links, found.size));
            }
            Self::Read(id) => {
                return Ok(Seen::Contents(Runs::of(
                    &client.open(id).await?.read_at(0, usize::MAX).await?,
                )));
            }
            Self::Write(id, offset, length, value) => {
                let (file, data) = (client.open(id).await?, vec![value; length as usize]);
                file.write(offset.map_or(Position::End, Position::At), data.into(), false).await?;
            }
            Self::Truncate(id, size) => {
                client
                    .set_attributes(id, AttributeChanges { size: Some(size), ..Default::default() })
                    .await?;
            }
            Self::Punch(id, offset, length) => {
                client.open(id).await?.punch(offset..offset + length).await?
            }
            Self::Copy([source, target], from, to, length) => {
                client
                    .open(target)
                    .await?
                    .copy_from(&client.open(source).await?, from, to, length)
                    .await?;
            }
            Self::SetXattr(id, value) => {
                // Long enough for several records.
                let value = Some(vec![value; 1 + usize::from(value) * 20].into());
                client.set_xattr(id, "user.x".into(), value, XattrMode::Either).await?;
            }
            Self::Xattr(id) => return Ok(Seen::Xattr(client.xattr(id, b"user.x").await?[0])),
            Self::Migrate(id, to) => client.migrate(id, to).await.map(drop)?,
            Self::Sync => client.sync().await?,
        }
        Ok(Seen::Done)
    }
}

pub(crate) struct Driver<'a> {
    world: &'a World,
    pub clients: Vec<Client>,
    random: Rng,
    /// All that the outcomes so far leave possible.
    states: Vec<Model>,
    /// It makes most of the calls for a while, so that it gets to defer them.
    favourite: usize,
    /// The clients that know of each inode, its maker first.
    knowers: BTreeMap<InodeId, Vec<usize>>,
    migrates: bool,
}

impl<'a> Driver<'a> {
    pub(crate) fn new(world: &'a World, clients: Vec<Client>, seed: u64) -> Self {
        Self {
            world,
            clients,
            random: Rng::with_seed(seed),
            states: vec![Model::new()],
            favourite: 0,
            knowers: BTreeMap::new(),
            migrates: true,
        }
    }

    /// One that goes on from this one's state, in a snapshot or a branch of it.
    pub(crate) fn fork(&self, clients: Vec<Client>, seed: u64) -> Self {
        Self {
            states: self.states.clone(),
            migrates: false,
            ..Self::new(self.world, clients, seed)
        }
    }

    /// For when main has been made what another's tree is.
    pub(crate) fn adopt(&mut self, other: &Self) {
        (self.states, self.knowers) = (other.states.clone(), BTreeMap::new());
    }

    pub(crate) async fn step(&mut self) {
        if self.random.u8(..25) == 0 {
            self.favourite = self.random.usize(..self.clients.len());
            // Long enough for contention to be forgotten.
            self.world.pass(self.random.u64(..2) * 4).await;
        }
        let count = if self.random.u8(..4) == 0 { self.random.usize(2..5) } else { 1 };
        let calls: Vec<_> = (0..count).map(|_| self.call(count == 1)).collect();
        self.make(&calls).await;
    }

    pub(crate) async fn step_alone(&mut self) {
        let call = self.call(true);
        self.make(&[call]).await;
    }

    /// Makes the calls at about one time, each by a client of its own.
    pub(crate) async fn make(&mut self, calls: &[Call]) {
        for (index, call) in (self.favourite..).zip(calls) {
            for id in call.inodes().into_iter().chain(call.parents()) {
                self.introduce(index % self.clients.len(), id).await;
            }
        }
        let made = (self.favourite..).zip(calls).map(async |(index, call)| {
            self.world.host.sleep(Duration::from_micros(self.world.host.random_u64() % 600)).await;
            (call, call.make(&self.clients[index % self.clients.len()]).await)
        });
        let outcomes = join_all(made).await;
        if std::env::var_os("PLAIT_SEED").is_some() {
            eprintln!("from client {}: {outcomes:?}", self.favourite);
        }
        for (index, outcome) in (self.favourite..).zip(&outcomes) {
            if let (Call::Create(..), Ok(Seen::Inode(id))) = outcome {
                self.knowers.insert(*id, vec![index % self.clients.len()]);
            }
        }
        let mut states = Vec::new();
        self.states.iter().for_each(|state| explain(state, outcomes.iter().collect(), &mut states));
        assert!(!states.is_empty(), "no order explains {outcomes:?}\nafter {:?}", self.states);
        self.states = states;
    }

    /// A client can learn the ID of what another has made only by way of its name.
    async fn introduce(&mut self, client: usize, id: InodeId) {
        let Some(&[maker, ..]) =
            self.knowers.get(&id).map(Vec::as_slice).filter(|all| !all.contains(&client))
        else {
            return;
        };
        let name_of = |id| {
            self.states[0].entries.iter().find(|(_, child)| **child == id).map(|(place, _)| place)
        };
        let path: Vec<_> =
            std::iter::successors(name_of(id), |place| name_of(place.parent)).collect();
        let path: Vec<_> = path.iter().rev().map(|place| &place.name.as_bytes()[..]).collect();
        if self.clients[client].resolve(&path.join(&b'/')).await.map(|found| found.id) != Ok(id) {
            // The calls so far leave it open where it is.
            self.clients[maker].sync().await.unwrap();
        }
        self.knowers.entry(id).or_default().push(client);
    }

    fn call(&mut self, is_alone: bool) -> Call {
        let (model, random) = (&self.states[0], &mut self.random);
        let (directories, files): (Vec<_>, Vec<_>) =
            model.inodes.keys().copied().partition(|&id| model.is_directory(id));
        let mut place = || Place {
            parent: *random.choice(&directories).unwrap(),
            name: Name::new([random.u8(b'a'..b'd')]).unwrap(),
        };
        let (mut place, other) = (place(), place());
        if random.bool() {
            place = random.choice(model.entries.keys()).cloned().unwrap_or(place);
        }
        let any = *random.choice(model.inodes.keys()).unwrap();
        // At or near the start, the end of the head, or the end of a stripe.
        let mut offset = || {
            let edge = [0, 0, 0, HEAD_BYTES, HEAD_BYTES, STRIPE_BYTES][random.usize(..6)];
            if random.u8(..3) == 0 {
                edge
            } else {
                (edge + random.u64(..80_000)).saturating_sub(50_000)
            }
        };
        let (at, to, length) = (offset(), offset(), random.u64(1..150_000));
        let modes =
            [RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
        match (random.u8(..40), random.choice(&files).copied(), random.choice(&files).copied()) {
            (0..6, ..) => Call::Create(other, random.u8(..3) == 0),
            (6..10, ..) => Call::Remove(place, random.u8(..3) == 0),
            (10..17, ..) => Call::Rename(place, other, modes[random.usize(..4)]),
            (17..19, Some(file), _) => Call::Link(other, file),
            (19..23, Some(file), _) => {
                Call::Write(file, random.bool().then_some(at), length, random.u8(1..))
            }
            (23, Some(file), _) => Call::Truncate(file, at),
            (24, Some(file), _) => Call::Punch(file, at, length),
            // A copy is not atomic.
            (25..27, Some(source), Some(target)) if is_alone && source != target => Call::Copy(
                [source, target],
                at,
                if random.bool() { at } else { to },
                length << random.u8(..9),
            ),
            // Nor is a read, against the same client's writes.
            (27..29, Some(file), _) if is_alone => Call::Read(file),
            (29..31, ..) => Call::Stat(any),
            (31, ..) => Call::SetXattr(any, random.u8(..)),
            (32, ..) => Call::Xattr(any),
            (33..35, ..) => Call::List(other.parent),
            (35..37, ..) if self.migrates => Call::Migrate(
                any,
                PartitionId(random.u8(..self.world.cluster.map.partitions.len() as u8)),
            ),
            (37, ..) => Call::Sync,
            _ => Call::Lookup(place),
        }
    }

    /// Looks at everything, which leaves one state possible.
    pub(crate) async fn check_all(&mut self) {
        let mut pending = vec![InodeId::ROOT];
        while let Some(id) = pending.pop() {
            let look =
                if self.states[0].is_directory(id) { Call::List(id) } else { Call::Read(id) };
            for call in [look, Call::Stat(id), Call::Xattr(id)] {
                self.make(&[call]).await;
            }
            pending.extend(
                self.states[0]
                    .entries
                    .iter()
                    .filter(|(place, _)| place.parent == id)
                    .map(|(_, &child)| child),
            );
            if !self.states[0].is_directory(id) {
                self.check_holes(id).await;
            }
        }
        assert_eq!(self.states.len(), 1);
    }

    async fn check_holes(&self, id: InodeId) {
        let file = self.clients[self.favourite].open(id).await.unwrap();
        let (contents, mut at) = (file.read_at(0, usize::MAX).await.unwrap(), 0);
        while let Ok(hole) = file.seek(at, Sought::Hole).await {
            at = file.seek(hole, Sought::Data).await.unwrap_or(contents.len() as u64);
            assert!(
                contents[hole as usize..at as usize].iter().all(|&byte| byte == 0),
                "{id} has data in {hole}..{at}"
            );
        }
    }

    pub(crate) async fn remove_all(&mut self) {
        while let Some((place, id)) = self.random.choice(self.states[0].entries.clone()) {
            self.make(&[Call::Remove(place, self.states[0].is_directory(id))]).await;
        }
    }
}

/// Adds each state that some order of the calls leads to.
fn explain(state: &Model, outcomes: Vec<&(&Call, Result<Seen, FsError>)>, states: &mut Vec<Model>) {
    if outcomes.is_empty() && !states.contains(state) {
        states.push(state.clone());
    }
    for index in 0..outcomes.len() {
        let mut rest = outcomes.clone();
        let (call, seen) = rest.remove(index);
        state.after(call, seen).into_iter().for_each(|next| explain(&next, rest.clone(), states));
    }
}
