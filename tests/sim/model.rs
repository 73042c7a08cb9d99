//! A file system in memory that says what each call should return.

use std::collections::BTreeMap;
use std::ops::Range;

use plait_client::{FsError, InodeId, Name, Place, RenameMode};

use crate::calls::{Call, Seen};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Model {
    pub entries: BTreeMap<Place, InodeId>,
    pub inodes: BTreeMap<InodeId, Inode>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Inode {
    /// `None` for a directory.
    pub contents: Option<Runs>,
    xattr: Option<u8>,
}

/// Bytes, as runs of one value with their lengths.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Runs(Vec<(u8, u64)>);

impl Runs {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(bytes.chunk_by(|a, b| a == b).map(|run| (run[0], run.len() as u64)).collect())
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = u8> {
        self.0.iter().map(|&(value, _)| value)
    }

    fn size(&self) -> u64 {
        self.0.iter().map(|(_, length)| length).sum()
    }

    fn joined(runs: impl Iterator<Item = (u8, u64)>) -> Self {
        let runs: Vec<_> = runs.filter(|&(_, length)| length > 0).collect();
        Self(
            runs.chunk_by(|a, b| a.0 == b.0)
                .map(|same| (same[0].0, same.iter().map(|run| run.1).sum()))
                .collect(),
        )
    }

    fn slice(&self, bytes: Range<u64>) -> Self {
        let mut end = 0;
        Self::joined(self.0.iter().map(|&(value, length)| {
            end += length;
            (value, end.min(bytes.end).saturating_sub((end - length).max(bytes.start)))
        }))
    }

    fn write(&mut self, offset: u64, data: Self) {
        let gap = (0, offset.saturating_sub(self.size()));
        let (before, after) = (self.slice(0..offset), self.slice(offset + data.size()..u64::MAX));
        *self = Self::joined(before.0.into_iter().chain([gap]).chain(data.0).chain(after.0));
    }
}

impl Model {
    pub(crate) fn new() -> Self {
        Self { entries: BTreeMap::new(), inodes: [(InodeId::ROOT, Inode::default())].into() }
    }

    /// The state after `call`, if it could have had this outcome.
    pub(crate) fn after(&self, call: &Call, seen: &Result<Seen, FsError>) -> Option<Self> {
        // What has no name lasts for as long as some client happens to pin it.
        if call.inodes().iter().any(|id| !self.inodes.contains_key(id)) {
            return (seen.is_err() || !matches!(call, Call::Link(..))).then(|| self.clone());
        }
        let mut next = self.clone();
        let expected =
            next.apply(call, if let Ok(Seen::Inode(id)) = seen { *id } else { InodeId(0) });
        let named =
            |id: &InodeId| *id == InodeId::ROOT || next.entries.values().any(|other| other == id);
        next.inodes.retain(|id, _| named(id));
        (expected == *seen).then_some(next)
    }

    fn apply(&mut self, call: &Call, new: InodeId) -> Result<Seen, FsError> {
        match *call {
            Call::Create(ref place, directory) => {
                assert!(
                    !self.inodes.contains_key(&new) || self.at(place)?.is_some(),
                    "{new} is used twice"
                );
                self.add(place, new)?;
                self.inodes
                    .insert(new, Inode { contents: (!directory).then(Runs::default), xattr: None });
                return Ok(Seen::Inode(new));
            }
            Call::Link(ref place, id) => self.add(place, id)?,
            Call::Remove(ref place, directory) => {
                self.may_remove(self.at(place)?.ok_or(FsError::NotFound)?, directory)?;
                self.entries.remove(place);
            }
            Call::Rename(ref from, ref to, mode) => self.rename(from, to, mode)?,
            Call::Lookup(ref place) => {
                return self.at(place)?.map(Seen::Inode).ok_or(FsError::NotFound);
            }
            Call::List(id) => return Ok(Seen::Names(self.within(id).collect())),
            Call::Stat(id) => {
                let (links, size) = match &self.inodes[&id].contents {
                    Some(runs) => {
                        (self.entries.values().filter(|&&other| other == id).count(), runs.size())
                    }
                    None => (
                        2 + self.within(id).filter(|(_, child)| self.is_directory(*child)).count(),
                        4096,
                    ),
                };
                return Ok(Seen::Stat(links as u32, size));
            }
            Call::Read(id) => return Ok(Seen::Contents(self.file(id).clone())),
            Call::Write(id, offset, length, value) => {
                let offset = offset.unwrap_or(self.file(id).size());
                self.file(id).write(offset, Runs(vec![(value, length)]));
            }
            Call::Truncate(id, size) => {
                self.file(id).write(size, Runs::default());
                *self.file(id) = self.file(id).slice(0..size);
            }
            Call::Punch(id, offset, length) => {
                let size = self.file(id).size();
                self.file(id).write(offset, Runs(vec![(0, length)]));
                *self.file(id) = self.file(id).slice(0..size);
            }
            Call::Copy([source, target], from, to, length) => {
                let data = self.file(source).slice(from..from + length);
                if data.size() > 0 {
                    self.file(target).write(to, data);
                }
            }
            Call::SetXattr(id, value) => self.inodes.get_mut(&id).unwrap().xattr = Some(value),
            Call::Xattr(id) => {
                return self.inodes[&id].xattr.map(Seen::Xattr).ok_or(FsError::NoAttribute);
            }
            Call::Migrate(..) | Call::Sync => {}
        }
        Ok(Seen::Done)
    }

    fn file(&mut self, id: InodeId) -> &mut Runs {
        self.inodes.get_mut(&id).unwrap().contents.as_mut().unwrap()
    }

    pub(crate) fn is_directory(&self, id: InodeId) -> bool {
        self.inodes[&id].contents.is_none()
    }

    fn within(&self, id: InodeId) -> impl Iterator<Item = (Name, InodeId)> {
        self.entries
            .iter()
            .filter(move |(place, _)| place.parent == id)
            .map(|(place, &child)| (place.name.clone(), child))
    }

    fn at(&self, place: &Place) -> Result<Option<InodeId>, FsError> {
        self.inodes
            .get(&place.parent)
            .ok_or(FsError::NotFound)
            .map(|_| self.entries.get(place).copied())
    }

    fn add(&mut self, place: &Place, id: InodeId) -> Result<(), FsError> {
        self.at(place)?.map_or(Ok(()), |_| Err(FsError::Exists))?;
        self.entries.insert(place.clone(), id);
        Ok(())
    }

    fn may_remove(&self, id: InodeId, directory: bool) -> Result<(), FsError> {
        match (self.is_directory(id), directory) {
            (true, false) => Err(FsError::IsDirectory),
            (false, true) => Err(FsError::NotDirectory),
            _ => self.within(id).next().map_or(Ok(()), |_| Err(FsError::NotEmpty)),
        }
    }

    fn rename(&mut self, from: &Place, to: &Place, mode: RenameMode) -> Result<(), FsError> {
        let (target, source) = (self.at(to)?, self.at(from)?.ok_or(FsError::NotFound)?);
        let parent_of = |id: &InodeId| {
            self.entries.iter().find(|(_, child)| *child == id).map(|(place, _)| place.parent)
        };
        let is_below = |place: &Place, top| {
            std::iter::successors(Some(place.parent), parent_of).any(|id| id == top)
        };
        let replaceable = match (mode, target) {
            (RenameMode::Exchange, None) => return Err(FsError::NotFound),
            (RenameMode::NoReplace, Some(_)) => return Err(FsError::Exists),
            (_, Some(target)) if target == source => return Ok(()),
            (RenameMode::Exchange, Some(target)) if is_below(from, target) => Err(FsError::Invalid),
            (RenameMode::Replace, Some(target)) => {
                self.may_remove(target, self.is_directory(source))
            }
            _ => Ok(()),
        };
        // A kernel refuses a cycle before it asks, so which of two errors comes first is up to us.
        if is_below(to, source) && matches!(replaceable, Ok(()) | Err(FsError::NotEmpty)) {
            return Err(FsError::Invalid);
        }
        replaceable?;
        match target.filter(|_| mode == RenameMode::Exchange) {
            Some(target) => self.entries.insert(from.clone(), target),
            None => self.entries.remove(from),
        };
        self.entries.insert(to.clone(), source);
        Ok(())
    }
}
