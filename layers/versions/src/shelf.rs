//! One partition's records, as one version of the tree has them.
//!
//! A record moves from an overlay to main, and from there to the history, each in one batch.
//! Reading in that same order cannot miss it.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_cluster::Mirror;
use plait_model::keys::{self, Table};
use plait_model::{Body, FsError, Stored, Tree, TreeId, decode, encode};
use plait_netproto::node::limits::ITEMS_MAX;
use plait_netproto::node::{Generation, Scanned};
use plait_runtime::Pending;

use crate::history;

/// So that a short scan does not crawl through records that it cannot see.
const PAGE_MIN: u32 = 64;
const PAGE: u32 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View {
    pub overlay: Option<TreeId>,
    /// What lies beneath: a pinned generation, or for `None` main as it is.
    pub base: Option<Generation>,
}

impl View {
    pub const LIVE: Self = Self { overlay: None, base: None };
    /// The generation before the first.
    pub const NOTHING: Generation = Generation(0);

    pub fn at(generation: Generation) -> Self {
        Self { overlay: None, base: Some(generation) }
    }

    pub fn of(tree: &Tree) -> Self {
        Self { overlay: tree.has_overlay().then_some(tree.id), base: Some(tree.base) }
    }

    /// The overlay with nothing beneath, which is all there is of an inode that was born in it.
    pub fn bare(self) -> Self {
        Self { base: Some(Self::NOTHING), ..self }
    }
}

#[derive(Clone)]
pub struct Shelf {
    pub group: Mirror,
    pub view: View,
}

impl Shelf {
    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    pub fn get_many<'a>(
        &'a self,
        keys: &'a [Bytes],
    ) -> Pending<'a, Result<Vec<Option<Bytes>>, FsError>> {
        Box::pin(async move {
            let mut records = Vec::new();
            for keys in keys.chunks(ITEMS_MAX / 2) {
                // A get is of one moment, so the overlay and main can share one.
                let covers = self
                    .view
                    .overlay
                    .iter()
                    .flat_map(|&tree| keys.iter().map(move |key| keys::in_tree(tree, key)));
                let mut values =
                    self.group.get_many(keys.iter().cloned().chain(covers).collect()).await?;
                let mut covers = values.split_off(keys.len().min(values.len())).into_iter();
                let found = keys.iter().zip(values).map(|(key, live)| {
                    let cover = covers.next().flatten();
                    async move {
                        match cover {
                            Some(cover) => history::uncover(&cover),
                            None => self.beneath(key, live).await,
                        }
                    }
                });
                records.extend(try_join_all(found).await?);
            }
            Ok(records)
        })
    }

    /// What lies under the overlay, given main's value as it is stored.
    pub async fn beneath(
        &self,
        key: &Bytes,
        live: Option<Bytes>,
    ) -> Result<Option<Bytes>, FsError> {
        let record = live.map(|live| self.if_born(key, &live)).transpose()?.flatten();
        match self.view.base {
            Some(base) if record.is_none() && base != View::NOTHING => self.past(key, base).await,
            _ => Ok(record),
        }
    }

    async fn past(&self, key: &Bytes, base: Generation) -> Result<Option<Bytes>, FsError> {
        let [from, to] = [base.0 + 1, u64::MAX].map(|until| history::past(key, Generation(until)));
        let first = self.group.scan(from, to, 1).await?.pop();
        Ok(first.map(|(_, value)| self.if_born(key, &value)).transpose()?.flatten())
    }

    /// The record in one of main's values, unless it is later than the base.
    fn if_born(&self, key: &[u8], value: &Bytes) -> Result<Option<Bytes>, FsError> {
        let (born, record) = history::unstamp(value)?;
        match self.view.base {
            Some(base) if born > base => Ok(None),
            Some(_) if Table::holding(key) == Some(Table::Inodes) => at_rest(record).map(Some),
            _ => Ok(Some(record)),
        }
    }

    /// Fewer than `limit` means that the range has no more.
    pub fn scan(
        &self,
        (mut from, to): (Bytes, Bytes),
        limit: u32,
    ) -> Pending<'_, Result<Scanned, FsError>> {
        Box::pin(async move {
            let size = if self.view == View::LIVE { limit } else { limit.max(PAGE_MIN) };
            let mut found = Vec::new();
            while found.len() < limit as usize && from < to {
                let (records, end) = self.stretch(&from, to.clone(), size).await?;
                found.extend(records);
                from = end;
            }
            found.truncate(limit as usize);
            Ok(found)
        })
    }

    /// Reads a page of each layer, and returns the records up to where the shortest ends.
    async fn stretch(
        &self,
        from: &Bytes,
        mut end: Bytes,
        size: u32,
    ) -> Result<(Scanned, Bytes), FsError> {
        let mut records = BTreeMap::new();
        if let Some(tree) = self.view.overlay {
            let page =
                self.group.scan(keys::in_tree(tree, from), keys::in_tree(tree, &end), size).await?;
            end = page
                .get(size as usize - 1)
                .map_or(end, |(last, _)| keys::after(&keys::split(last).1));
            for (key, value) in page {
                records.insert(keys::split(&key).1, history::uncover(&value)?);
            }
        }
        let mut add = |key: Bytes, record: Option<Bytes>| {
            if record.is_some() {
                records.entry(key).or_insert(record);
            }
        };
        if self.view.base != Some(View::NOTHING) {
            let page = self.group.scan(from.clone(), end.clone(), size).await?;
            end = page.get(size as usize - 1).map_or(end, |(last, _)| keys::after(last));
            for (key, value) in page {
                add(key.clone(), self.if_born(&key, &value)?);
            }
        }
        if let Some(base) = self.view.base.filter(|&base| base != View::NOTHING) {
            let page = self.group.scan(past_bound(from), past_bound(&end), size).await?;
            let mut last = None;
            for (past, value) in &page {
                let (key, until) = history::parse_past(past).ok_or(FsError::Invalid)?;
                add(key.clone(), if until > base { self.if_born(&key, value)? } else { None });
                last = Some(key);
            }
            // The page may have ended before the version of its last record that counts.
            if let Some(last) = last.filter(|_| page.len() == size as usize) {
                end = keys::after(&last);
                add(last.clone(), self.past(&last, base).await?);
            }
        }
        let within = records.into_iter().take_while(|(key, _)| *key < end);
        Ok((within.filter_map(|(key, record)| Some((key, record?))).collect(), end))
    }

    /// Some record within the bounds that the base has, and that main has replaced or removed by
    /// the generation `through`. It costs as much as the history of those records.
    pub async fn first_ended(
        &self,
        (from, to): (Bytes, Bytes),
        through: Generation,
    ) -> Result<Option<Bytes>, FsError> {
        let mut pages = Pages::raw(&self.group, (past_bound(&from), past_bound(&to)));
        while let Some(page) = pages.next().await? {
            for (past, value) in page {
                let (key, until) = history::parse_past(&past).ok_or(FsError::Invalid)?;
                if Some(until) > self.view.base
                    && until <= through
                    && let Some(record) = self.if_born(&key, &value)?
                {
                    return Ok(Some(record));
                }
            }
        }
        Ok(None)
    }

    pub fn pages(&self, bounds: (Bytes, Bytes)) -> Pages {
        Pages { group: self.group.clone(), view: Some(self.view), bounds: Some(bounds) }
    }
}

/// A bound that is just [after](keys::after) a key has to be after all of that key's past.
fn past_bound(bound: &Bytes) -> Bytes {
    match bound.split_last() {
        Some((0, key)) if keys::parse(key).is_some() => history::past(key, Generation(u64::MAX)),
        _ => history::past_from(bound),
    }
}

/// A file's writer is main's alone.
fn at_rest(record: Bytes) -> Result<Bytes, FsError> {
    let mut stored = decode(&record)?;
    let Stored::Here { inode, .. } = &mut stored else { return Ok(record) };
    match &mut inode.body {
        Body::File(file) if *file != file.at_rest() => *file = file.at_rest(),
        _ => return Ok(record),
    }
    Ok(encode(&stored))
}

/// A range of keys, a page at a time.
pub struct Pages {
    group: Mirror,
    view: Option<View>,
    bounds: Option<(Bytes, Bytes)>,
}

impl Pages {
    /// Of keys and values just as they are stored.
    pub fn raw(group: &Mirror, bounds: (Bytes, Bytes)) -> Self {
        Self { group: group.clone(), view: None, bounds: Some(bounds) }
    }

    /// No page is empty.
    pub async fn next(&mut self) -> Result<Option<Scanned>, FsError> {
        let Some((from, to)) = self.bounds.take().filter(|(from, to)| from < to) else {
            return Ok(None);
        };
        let page = match self.view {
            Some(view) => {
                Shelf { group: self.group.clone(), view }.scan((from, to.clone()), PAGE).await?
            }
            None => self.group.scan(from, to.clone(), PAGE).await?,
        };
        self.bounds = page.get(PAGE as usize - 1).map(|(last, _)| (keys::after(last), to));
        Ok(Some(page).filter(|page| !page.is_empty()))
    }

    /// For a range whose size has a limit.
    pub async fn all(mut self) -> Result<Scanned, FsError> {
        let mut all = Vec::new();
        while let Some(page) = self.next().await? {
            all.extend(page);
        }
        Ok(all)
    }
}
