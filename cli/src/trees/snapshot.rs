//! `plait snapshot`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, bail};
use plait_client::{Client, FsError, Label, TreeKind, TreeName};

use super::archives;
use super::args::SnapshotCommand;
use super::listings::{self, Quoted};
use crate::home::Home;
use crate::mounts::paths::Whereabouts;

pub(crate) fn run(home: &Home, command: SnapshotCommand) -> anyhow::Result<()> {
    match command {
        SnapshotCommand::Create(named) => super::create(home, TreeName::snapshot(named.name), None),
        SnapshotCommand::List(form) => super::list(home, TreeKind::Snapshot, form),
        SnapshotCommand::Diff { from, to, form } => {
            let from = TreeName::snapshot(from);
            let to = (to != Label::main()).then(|| TreeName::snapshot(to));
            let differences =
                super::ask(home, async |client| client.diff(&from, to.as_ref()).await);
            listings::print_differences(&differences?, form)
        }
        SnapshotCommand::Restore { snapshot, path } => {
            restore(home, &snapshot.name, path.as_deref())
        }
        SnapshotCommand::Export { snapshot, file, since } => {
            archives::export(home, snapshot.name, since, &file)
        }
        SnapshotCommand::Import { file, check: true, .. } => archives::check(&file),
        SnapshotCommand::Import { file, name, check: false } => archives::import(home, &file, name),
        SnapshotCommand::Delete(named) => {
            super::end(home, "delete", &TreeName::snapshot(named.name))
        }
    }
}

fn restore(home: &Home, snapshot: &Label, path: Option<&Path>) -> anyhow::Result<()> {
    let path = path.map_or(Ok(b"/".to_vec()), |path| target(home, path))?;
    let task = format!("restore {} from snapshot {snapshot}", Quoted(&path));
    let restore = async |client: &Client| match client
        .restore(snapshot.clone(), if path == b"/" { b"" } else { &path })
        .await
    {
        Err(FsError::NotFound) => Ok(None),
        outcome => outcome.map(Some),
    };
    let replaced = super::order(home, &task, TreeKind::Snapshot, restore)?
        .with_context(|| format!("cannot {task}: it has no such file or directory"))?;
    let name = replaced.name.context("the snapshot of what has been replaced has no name")?;
    Ok(writeln!(io::stdout(), "{}", name.label)?)
}

/// One may well find what is to come back in a snapshot's mount. A branch's would mislead.
fn target(home: &Home, path: &Path) -> anyhow::Result<Vec<u8>> {
    let found = Whereabouts::of(home, path)?;
    if let Some(tree) = found.tree.as_ref().filter(|tree| tree.kind == TreeKind::Branch) {
        bail!(
            "{path:?} is in a mount of {tree}, and only the live tree can be restored; copy from a mount of the snapshot instead"
        );
    }
    found.plain_path()
}
