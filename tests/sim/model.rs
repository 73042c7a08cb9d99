//! A file system in memory that says what each call should return, and a client held to it.

use std::collections::BTreeMap;

use fastrand::Rng;
use plait_client::{
    AttributeChanges, Client, Cookie, FsError, InodeId, Name, NewKind, NewNode, Place, RenameMode,
};
use plait_model::{HEAD_BYTES, STRIPE_BYTES};

use crate::world::OWNER;

pub(crate) struct Model {
    client: Client,
    random: Rng,
    entries: BTreeMap<(InodeId, Name), InodeId>,
    directories: Vec<InodeId>,
    files: BTreeMap<InodeId, Vec<u8>>,
}

impl Model {
    pub(crate) fn new(client: Client, seed: u64) -> Self {
        Self {
            client,
            random: Rng::with_seed(seed),
            entries: BTreeMap::new(),
            directories: vec![InodeId::ROOT],
            files: BTreeMap::new(),
        }
    }

    pub(crate) async fn step(&mut self) {
        let (place, other) = (self.place(), self.place());
        let file = self.random.choice(self.files.keys().copied());
        match (self.random.u8(..16), file) {
            (0..3, _) => self.create(place, NewKind::File).await,
            (3, _) => self.create(place, NewKind::Directory).await,
            (4..6, _) => {
                let directory = self.random.bool();
                self.remove(place, directory).await;
            }
            (6..9, _) => self.rename(place, other).await,
            (9, Some(file)) => {
                let expected = self.at(&place).map_or(Ok(()), |_| Err(FsError::Exists));
                assert_eq!(self.client.link(file, place.clone()).await.map(drop), expected);
                self.entries.entry((place.parent, place.name)).or_insert(file);
            }
            (10..13, Some(file)) => self.write(file).await,
            (13, Some(file)) => {
                let size = self.offset();
                self.client
                    .set_attributes(
                        file,
                        AttributeChanges { size: Some(size), ..Default::default() },
                    )
                    .await
                    .unwrap();
                self.files.get_mut(&file).unwrap().resize(size as usize, 0);
            }
            (14, Some(file)) => self.check_file(file).await,
            _ => assert_eq!(
                self.client.lookup(place.clone()).await.map(|found| found.id),
                self.at(&place).ok_or(FsError::NotFound)
            ),
        }
    }

    fn place(&mut self) -> Place {
        Place {
            parent: *self.random.choice(&self.directories).unwrap(),
            name: Name::new([self.random.u8(b'a'..b'e')]).unwrap(),
        }
    }

    /// Near the start, the end of the head, or the end of the first stripe.
    fn offset(&mut self) -> u64 {
        let edge = [0, 0, HEAD_BYTES, HEAD_BYTES, STRIPE_BYTES][self.random.usize(..5)];
        (edge + self.random.u64(..80_000)).saturating_sub(50_000)
    }

    fn at(&self, place: &Place) -> Option<InodeId> {
        self.entries.get(&(place.parent, place.name.clone())).copied()
    }

    async fn create(&mut self, place: Place, kind: NewKind) {
        let made = self
            .client
            .create(place.clone(), NewNode { kind: kind.clone(), mode: 0o700.into(), owner: OWNER })
            .await;
        if self.at(&place).is_some() {
            return assert_eq!(made, Err(FsError::Exists));
        }
        let id = made.unwrap().id;
        self.entries.insert((place.parent, place.name), id);
        match kind {
            NewKind::Directory => self.directories.push(id),
            _ => assert!(self.files.insert(id, Vec::new()).is_none()),
        }
    }

    fn may_remove(&self, place: &Place, directory: bool) -> Result<(), FsError> {
        let id = self.at(place).ok_or(FsError::NotFound)?;
        match (self.directories.contains(&id), directory) {
            (true, false) => Err(FsError::IsDirectory),
            (false, true) => Err(FsError::NotDirectory),
            _ if self.entries.keys().any(|(parent, _)| *parent == id) => Err(FsError::NotEmpty),
            _ => Ok(()),
        }
    }

    fn forget_unnamed(&mut self) {
        let named =
            |id: &InodeId| *id == InodeId::ROOT || self.entries.values().any(|other| other == id);
        self.directories.retain(named);
        self.files.retain(|id, _| named(id));
    }

    async fn remove(&mut self, place: Place, directory: bool) {
        let expected = self.may_remove(&place, directory);
        let removed = if directory {
            self.client.remove_directory(place.clone()).await
        } else {
            self.client.unlink(place.clone()).await
        };
        assert_eq!(removed, expected);
        if removed.is_ok() {
            self.entries.remove(&(place.parent, place.name));
            self.forget_unnamed();
        }
    }

    async fn rename(&mut self, from: Place, to: Place) {
        let parent_of = |id: &InodeId| {
            self.entries.iter().find(|(_, child)| *child == id).map(|((parent, _), _)| *parent)
        };
        let expected = match (self.at(&from), self.at(&to)) {
            (None, _) => Err(FsError::NotFound),
            (Some(source), _)
                if std::iter::successors(Some(to.parent), parent_of).any(|id| id == source) =>
            {
                Err(FsError::Invalid)
            }
            (Some(source), Some(target)) if source != target => {
                self.may_remove(&to, self.directories.contains(&source))
            }
            _ => Ok(()),
        };
        assert_eq!(
            self.client.rename(from.clone(), to.clone(), RenameMode::Replace).await,
            expected
        );
        if expected.is_ok() && self.at(&from) != self.at(&to) {
            let id = self.entries.remove(&(from.parent, from.name)).unwrap();
            self.entries.insert((to.parent, to.name), id);
            self.forget_unnamed();
        }
    }

    async fn write(&mut self, id: InodeId) {
        let file = self.client.open(id).await.unwrap();
        for _ in 0..self.random.u8(1..3) {
            let (offset, mut data) =
                (self.offset() as usize, vec![0; self.random.usize(1..150_000)]);
            self.random.fill(&mut data);
            let contents = self.files.get_mut(&id).unwrap();
            contents.resize(contents.len().max(offset + data.len()), 0);
            contents[offset..][..data.len()].copy_from_slice(&data);
            file.write_at(offset as u64, data.into()).await.unwrap();
        }
        file.close().await.unwrap();
    }

    async fn check_file(&self, id: InodeId) {
        let names = self.entries.values().filter(|other| **other == id).count();
        assert_eq!(self.client.attributes(id).await.unwrap().links as usize, names);
        let file = self.client.open(id).await.unwrap();
        assert!(
            file.read_at(0, usize::MAX).await.unwrap() == self.files[&id],
            "{id} has the wrong contents"
        );
        file.close().await.unwrap();
    }

    pub(crate) async fn check_all(&self) {
        let mut listed = BTreeMap::new();
        for &directory in &self.directories {
            let entries =
                self.client.list(directory, Cookie::default(), 100).await.unwrap().entries;
            listed.extend(entries.into_iter().map(|entry| ((directory, entry.name), entry.inode)));
        }
        assert_eq!(listed, self.entries);
        for &file in self.files.keys() {
            self.check_file(file).await;
        }
    }

    pub(crate) async fn remove_all(&mut self) {
        while let Some(((parent, name), id)) = self.random.choice(self.entries.clone()) {
            self.remove(Place { parent, name }, self.directories.contains(&id)).await;
        }
    }
}
