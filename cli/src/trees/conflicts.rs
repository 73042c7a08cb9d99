//! `plait conflicts`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use plait_client::{Client, OpenConflict};

use super::args::{Conflicts, ConflictsCommand};
use super::listings::{self, Quoted};
use crate::home::Home;
use crate::mounts::paths::Whereabouts;
use crate::online;

/// How the path of something removed starts, if its directory has gone too.
const LOST_PARENT: &[u8] = b"?/";

pub(crate) fn run(home: &Home, options: Conflicts) -> anyhow::Result<()> {
    match options.command {
        None => {
            let open = super::ask(home, async |client| client.conflicts().await)?;
            listings::print_conflicts(&open, options.form)
        }
        Some(ConflictsCommand::Resolve { paths }) => resolve(home, &paths),
    }
}

fn resolve(home: &Home, given: &[PathBuf]) -> anyhow::Result<()> {
    let paths = given.iter().map(|path| target(home, path)).collect::<Result<Vec<_>, _>>()?;
    online::with_client(home, async |client: &Client| {
        check_choices(&client.conflicts().await?, &paths)?;
        for path in &paths {
            let settled = client.resolve_conflicts(path).await;
            settled.with_context(|| format!("cannot keep the version at {}", Quoted(path)))?;
        }
        Ok(())
    })
}

fn target(home: &Home, path: &Path) -> anyhow::Result<Vec<u8>> {
    match path.as_os_str().as_encoded_bytes() {
        lost if lost.starts_with(LOST_PARENT) => Ok(lost.to_vec()),
        _ => Whereabouts::in_main(home, path)?.plain_path(),
    }
}

/// Keeping a version removes its rivals, so all the choices are checked before any is acted on.
fn check_choices(open: &[OpenConflict], paths: &[Vec<u8>]) -> anyhow::Result<()> {
    let mut contests = BTreeMap::new();
    for conflict in open {
        let contested = conflict.original.as_ref().unwrap_or(&conflict.path);
        contests.entry(contested).or_insert(contested);
        let known = contests.entry(&conflict.path).or_insert(contested);
        if conflict.original.is_some() {
            *known = contested;
        }
    }
    let mut chosen = BTreeMap::new();
    for path in paths {
        let Some(contested) = contests.get(path) else {
            bail!("there is no conflict at {}; `plait conflicts` lists them", Quoted(path));
        };
        let rival = *chosen.entry(contested).or_insert(path);
        ensure!(
            rival == path,
            "{} and {} are versions of one file; choose one, or rename a copy to keep both",
            Quoted(rival),
            Quoted(path)
        );
    }
    Ok(())
}
