//! `plait bench`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use plait_bench::node::Target;
use plait_bench::txn::Crowd;
use plait_bench::{Plan, Row, Saved};
use plait_client::Name;
use plait_cluster::Cluster;
use plait_runtime::{Host, Placement};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::args::{Bench, Load, Reach};
use crate::home::Home;
use crate::node::Contact;
use crate::size::Size;
use crate::{online, terminal};

const DATA_BYTES: u64 = 1 << 30;
const SAVED_BYTES_MAX: u64 = 1 << 20;

pub(crate) fn run(home: &Home, target: Bench) -> anyhow::Result<()> {
    let progress = terminal::progress("Measuring, for {elapsed} so far");
    let report = |row: &Row| progress.suspend(|| writeln!(io::stdout(), "{row}"));
    match target {
        Bench::Node { reach, keys, load } => node(home, &reach, keys, load, report),
        Bench::Txn { clients, rate, seconds, rows } => {
            let name = Name::new(format!("plait-bench.{}", uuid::Uuid::new_v4()))?;
            let plan = Plan { rows, row_time: seconds, data_bytes: Plan::DATA_BYTES_MIN };
            txn(home, &Crowd { clients: clients.into(), rate, name }, &plan, report)
        }
        Bench::Compare { old, new } => {
            progress.finish_and_clear();
            compare(&old, &new)
        }
        Bench::Fs { directory, load } => {
            fs(&directory, load, report).with_context(|| format!("cannot measure {directory:?}"))
        }
    }
}

fn compare(old: &Path, new: &Path) -> anyhow::Result<()> {
    let read = |path: &Path| -> anyhow::Result<Saved> {
        let mut text = String::new();
        File::open(path)?.take(SAVED_BYTES_MAX + 1).read_to_string(&mut text)?;
        ensure!(
            text.len() as u64 <= SAVED_BYTES_MAX,
            "it is larger than {}",
            Size(SAVED_BYTES_MAX)
        );
        Ok(text.parse()?)
    };
    let [old, new] = [old, new].map(|path| {
        read(path).with_context(|| format!("{path:?} is not the saved output of `plait bench`"))
    });
    let (old, new) = (old?, new?);
    let table =
        old.beside(&new).context("they have no figure in common; run the same rows twice")?;
    Ok(write!(io::stdout(), "{table}")?)
}

fn plan(load: Load, free_bytes: u64) -> anyhow::Result<Plan> {
    let data_bytes = load.size.map_or(DATA_BYTES.min(free_bytes / 3), |size| size.0);
    ensure!(
        (Plan::DATA_BYTES_MIN..=free_bytes / 2).contains(&data_bytes),
        "the data must be from {} to half of the {} that is free; choose another --size, or free some space",
        Size(Plan::DATA_BYTES_MIN),
        Size(free_bytes)
    );
    Ok(Plan { rows: load.rows, row_time: load.seconds, data_bytes })
}

fn node(
    home: &Home,
    reach: &Reach,
    keys: u64,
    load: Load,
    report: impl FnMut(&Row) -> io::Result<()>,
) -> anyhow::Result<()> {
    let (node, stop) = (Contact::find(home, reach)?, terminal::stop_bell()?);
    let _lock = lock(home)?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let shards = online::until_stopped(&ring, &stop, node.shards(&host)).await?;
        ensure!(!shards.is_empty(), "no device of this host is up; see `plait status`");
        let target = Target::new(shards);
        target.clean().await?;
        let plan = plan(load, target.free_bytes().await?)?;
        let run = async { Ok(target.run(&host, &plan, keys, report).await?) };
        let outcome = online::until_stopped(&ring, &stop, run).await;
        outcome.and(
            target
                .clean()
                .await
                .context("cannot remove the benchmark's data; run it again to do so"),
        )
    })?
}

/// Frees the space of a `bench node` that was killed.
pub(crate) async fn clean_leftovers(
    host: &Host,
    home: &Home,
    cluster: &Cluster,
) -> anyhow::Result<()> {
    let _lock = lock(home)?;
    let nodes = Contact::Cluster(cluster.clone(), home.settings()?.host);
    Ok(Target::new(nodes.shards(host).await?).clean().await?)
}

fn lock(home: &Home) -> anyhow::Result<File> {
    std::fs::create_dir_all(home.run_folder())?;
    let lock = File::create(home.run_folder().join("bench.lock"))?;
    ensure!(
        lock.try_lock().is_ok(),
        "another `plait bench node` is running on this node; wait for it"
    );
    Ok(lock)
}

fn fs(
    directory: &Path,
    load: Load,
    report: impl FnMut(&Row) -> io::Result<()>,
) -> anyhow::Result<()> {
    let usage = nix::sys::statvfs::statvfs(directory).map_err(io::Error::from)?;
    let stop = Arc::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    Ok(plait_bench::fs::run(
        directory,
        &plan(load, usage.blocks_available().saturating_mul(usage.fragment_size()))?,
        &stop,
        report,
    )?)
}

fn txn(
    home: &Home,
    crowd: &Crowd,
    plan: &Plan,
    report: impl FnMut(&Row) -> io::Result<()>,
) -> anyhow::Result<()> {
    let (cluster, stop) = (online::cluster(home)?, terminal::stop_bell()?);
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let connect =
            async { online::connect(&host, &cluster, None).await.map_err(online::unreached) };
        let admin = online::until_stopped(&ring, &stop, connect).await?;
        let run = async { Ok(crowd.run((&host, &cluster), &admin, plan, report).await?) };
        let outcome = online::until_stopped(&ring, &stop, run).await;
        let cleaned =
            crowd.clean(&admin).await.with_context(|| format!("cannot remove /{}", crowd.name));
        online::say_goodbye(&host, admin).await;
        outcome.and(cleaned)
    })?
}
