//! The conflicts that need a person, and settling them.
//!
//! A conflict copy is an ordinary file, so one that has been renamed or removed is settled too.

use futures_util::{StreamExt, TryStreamExt, stream};
use plait_model::{
    Conflict, ConflictId, ConflictKind, FsError, InodeId, Kind, Label, Place, RenameMode, Request,
    SEQUENCER, Tree, TreeId, decode, keys,
};
use plait_runtime::Pending;
use plait_versions::{Located, Pages, Reader, history};

use crate::Client;
use crate::session::failure;
use crate::shared::Shared;
use crate::trees;

const AT_ONCE: usize = 32;

/// Two changes that a merge could not both keep as they were, and that nobody has settled yet.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenConflict {
    /// What the merge has done about it.
    pub kind: ConflictKind,
    /// Where the file or directory is, or last was.
    pub path: Vec<u8>,
    /// For a copy, the path that it stands for.
    pub original: Option<Vec<u8>>,
    /// The side whose change is at `path`, and the side that it met.
    pub origins: [Label; 2],
    record: Conflict,
}

impl Client {
    /// Main's open conflicts, in the order of their paths.
    pub async fn conflicts(&self) -> Result<Vec<OpenConflict>, FsError> {
        trees::flush(self.shared(), TreeId::MAIN).await?;
        of_main(self.shared(), None).await
    }

    /// Settles the conflicts at a path of main by keeping what is there, and returns them. A
    /// conflict copy takes the name that it stands for, unless a directory has that. The other
    /// copies for that name are removed. The path starts with `/`.
    pub async fn resolve_conflicts(&self, path: &[u8]) -> Result<Vec<OpenConflict>, FsError> {
        let shared = self.shared();
        if shared.profile.is_lane || shared.tree().is_some() {
            return Err(FsError::Invalid);
        }
        let mut open = self.conflicts().await?;
        let chosen = open.iter().find(|one| one.path == path && one.original.is_some()).cloned();
        let original =
            chosen.as_ref().and_then(|chosen| chosen.original.as_deref()).unwrap_or(path);
        open.retain(|one| {
            [path, original].contains(&&one.path[..]) || one.original.as_deref() == Some(original)
        });
        let mut losers: Vec<_> =
            open.iter().filter(|one| one.original.is_some() && one.path != path).collect();
        match chosen
            .as_ref()
            .and_then(|chosen| Some((chosen.record.place.as_ref()?, wanted(&chosen.record)?)))
        {
            Some((place, wanted)) => match self.lookup(wanted.clone()).await {
                Ok(found) if found.kind == Kind::Directory => {}
                _ => self.rename(place.clone(), wanted, RenameMode::Replace).await?,
            },
            // With nothing there to keep, every version would go.
            None if !losers.is_empty() => drop(self.resolve(path).await?),
            None => {}
        }
        // A rename onto another name of the same file leaves both.
        losers.extend(chosen.as_ref());
        for (id, place) in
            losers.iter().filter_map(|loser| Some((&loser.record.id, loser.record.place.as_ref()?)))
        {
            let is_chosen = chosen.as_ref().is_some_and(|chosen| chosen.record.id == *id);
            let holds = async |place: Place| {
                self.lookup(place).await.is_ok_and(|found| found.id == id.inode)
            };
            if holds(place.clone()).await
                && (!is_chosen || self.resolve(original).await?.id == id.inode)
            {
                self.unlink(place.clone()).await?;
            }
        }
        self.sync().await?;
        for one in &open {
            dismiss(shared, one.record.id).await?;
        }
        Ok(open)
    }
}

fn wanted(conflict: &Conflict) -> Option<Place> {
    Some(Place { parent: conflict.place.as_ref()?.parent, name: conflict.wanted.clone()? })
}

async fn dismiss(shared: &Shared, id: ConflictId) -> Result<(), FsError> {
    shared.session(SEQUENCER)?.call(shared, Request::Dismiss(id)).await.map(drop).map_err(failure)
}

/// All, or those of one merge. Those that have been settled by hand are forgotten on the way.
pub(crate) async fn of_main(
    shared: &Shared,
    merge: Option<TreeId>,
) -> Result<Vec<OpenConflict>, FsError> {
    let found = trees::between_landings(shared, async || list(shared, None, merge).await).await?;
    let settled =
        stream::iter(found.settled).map(|id| dismiss(shared, id)).buffer_unordered(AT_ONCE);
    settled.try_collect::<()>().await?;
    Ok(found.open)
}

#[derive(Default)]
pub(crate) struct Found {
    pub open: Vec<OpenConflict>,
    settled: Vec<ConflictId>,
}

/// Those that a stage would bring, or else main's.
pub(crate) fn list<'a>(
    shared: &'a Shared,
    stage: Option<&'a Tree>,
    merge: Option<TreeId>,
) -> Pending<'a, Result<Found, FsError>> {
    Box::pin(async move {
        shared.access.require_key()?;
        read(&trees::reader(shared, stage), stage, merge).await
    })
}

/// Main's as the nodes have them, for a monitor: it needs no session and has no mount flush, so it
/// may see part of a merge, or a conflict that was settled a moment ago.
#[doc(hidden)]
pub async fn saved_conflicts(reader: &Reader) -> Result<Vec<OpenConflict>, FsError> {
    Ok(read(reader, None, None).await?.open)
}

fn read<'a>(
    reader: &'a Reader,
    stage: Option<&'a Tree>,
    merge: Option<TreeId>,
) -> Pending<'a, Result<Found, FsError>> {
    Box::pin(async move {
        let tree = stage.map_or(TreeId::MAIN, |stage| stage.id);
        let bounds =
            keys::starting_with(&keys::in_tree(tree, &keys::compose(keys::CONFLICTS, &[])));
        let (mut pages, mut found) =
            (Pages::raw(&reader.shelf(SEQUENCER)?.group, bounds), Found::default());
        while let Some(page) = pages.next().await? {
            let mut records = Vec::<Conflict>::new();
            for (_, value) in page {
                let record = if stage.is_some() { history::uncover(&value)? } else { Some(value) };
                records.extend(record.as_deref().map(decode::<Conflict>).transpose()?);
            }
            records.retain(|record| merge.is_none_or(|merge| merge == record.merge));
            let described = stream::iter(&records)
                .map(|record| describe(reader, record.clone()))
                .buffered(AT_ONCE);
            for (record, open) in records.iter().zip(described.try_collect::<Vec<_>>().await?) {
                match open {
                    Ok(open) => found.open.push(open),
                    Err(Absence::Settled) => found.settled.push(record.id),
                    Err(Absence::Passing) => {}
                }
            }
        }
        found.open.sort_by(|one, other| (&one.path, one.kind).cmp(&(&other.path, other.kind)));
        Ok(found)
    })
}

/// Why a conflict is not listed.
enum Absence {
    /// Nothing is left of it to look at.
    Settled,
    /// It, or a directory above it, is on the move.
    Passing,
}

async fn describe(
    reader: &Reader,
    record: Conflict,
) -> Result<Result<OpenConflict, Absence>, FsError> {
    let found = reader.find(record.id.inode).await?;
    let names = match &found {
        Some(found) => Some(reader.names(found).await?),
        None => None,
    };
    let places = || names.iter().flatten().map(|(_, pointer)| &pointer.place);
    let unmoved = places().find(|&place| Some(place) == record.place.as_ref());
    let place = match record.kind {
        ConflictKind::Copy => unmoved,
        ConflictKind::Removed => record.place.as_ref().filter(|_| names.is_none()),
        _ => unmoved.or(places().next()),
    };
    let path = match place {
        Some(place) => match reader.path(place).await? {
            None if record.kind == ConflictKind::Removed => {
                Some([&b"?/"[..], place.name.as_bytes()].concat())
            }
            path => path,
        },
        None => (record.id.inode == InodeId::ROOT).then(|| b"/".to_vec()),
    };
    let Some(path) = path else {
        let state = |found: Option<Located>| {
            found.map(|found| (found.at, found.inode.transit, found.inode.lineage))
        };
        let (before, now) = (state(found), state(reader.find(record.id.inode).await?));
        let is_steady = before == now && now.is_none_or(|(_, transit, _)| transit.is_none());
        return Ok(Err(if place.is_none() && is_steady {
            Absence::Settled
        } else {
            Absence::Passing
        }));
    };
    let original = match wanted(&record) {
        Some(wanted) => reader.path(&wanted).await?,
        None => None,
    };
    Ok(Ok(OpenConflict {
        kind: record.kind,
        path,
        original,
        origins: record.origins.clone(),
        record,
    }))
}
