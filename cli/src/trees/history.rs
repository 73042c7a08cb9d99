//! `plait history`.

use std::path::Path;

use anyhow::{Context, ensure};
use plait_client::{Attributes, Label, PathVersion, Timestamp};
use serde::Serialize;

use super::args::Form;
use super::listings::{self, Quoted};
use crate::home::Home;
use crate::ls;
use crate::mounts::paths::Whereabouts;

#[derive(Serialize)]
struct Row<'a> {
    snapshots: &'a [Label],
    since: String,
    /// `None` where the path was absent.
    #[serde(flatten)]
    file: Option<FileRow>,
    exists: bool,
}

#[derive(Serialize)]
struct FileRow {
    kind: &'static str,
    mode: u32,
    uid: u32,
    gid: u32,
    size: u64,
    modified: String,
}

pub(crate) fn run(home: &Home, path: &Path, form: Form) -> anyhow::Result<()> {
    let path = Whereabouts::of(home, path)?.plain_path()?;
    let versions = super::ask(home, async |client| client.history(&path).await);
    let versions =
        versions.with_context(|| format!("cannot list the history of {}", Quoted(&path)))?;
    ensure!(
        !versions.is_empty(),
        "no snapshot has {}; `plait snapshot list` shows them",
        Quoted(&path)
    );
    let rows = versions.iter().map(row);
    if form.json {
        return listings::print_json(&Vec::from_iter(rows));
    }
    listings::print_lines(rows.map(|Row { snapshots, since, file, .. }| {
        let what =
            file.map_or("absent".into(), |FileRow { kind, mode, size, modified, .. }| {
                format!("{kind} {mode:04o} {size:>12} {modified}")
            });
        let names: Vec<_> = snapshots.iter().map(Label::as_str).collect();
        format!("{since}  {what:43}  {}", names.join(" "))
    }))
}

fn row(version: &PathVersion) -> Row<'_> {
    let seconds = |time| ls::time(Timestamp { nanos: 0, ..time });
    let file =
        version.attributes.map(|Attributes { kind, mode, owner, size, modified, .. }| FileRow {
            kind: ls::kind_words(kind).1,
            mode: mode.bits(),
            uid: owner.user,
            gid: owner.group,
            size,
            modified: seconds(modified),
        });
    Row {
        snapshots: &version.snapshots,
        since: seconds(version.since),
        exists: file.is_some(),
        file,
    }
}
