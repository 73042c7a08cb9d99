//! The records in which gateways make themselves known: `run/nfs-N.json`.
//!
//! A record counts only while its process holds the lock on it, so none is ever removed.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use plait_client::Seat;
use plait_nfs::{Export, Exports};
use serde::{Deserialize, Serialize};

use crate::home::Home;
use crate::roles::{Job, Role};
use crate::{lock, mounts};

/// The gateway that `up` supervises.
pub(crate) const SUPERVISED: Job = Job { role: Role::Nfs, index: 0 };
const FURTHER_MAX: u8 = 63;
const START_PATIENCE: Duration = Duration::from_secs(20);
const POLL_PAUSE: Duration = Duration::from_millis(2);

#[derive(Serialize, Deserialize)]
pub(crate) struct Offer {
    pub address: SocketAddr,
    pub exports: Vec<String>,
}

/// This process's own record. While it has one it must not [`list`], which would release the lock.
pub(super) struct Claim {
    pub job: Job,
    file: File,
    location: PathBuf,
}

/// A gateway that is running.
pub(crate) struct Record {
    pub job: Job,
    pub process: Pid,
    /// `None` while it starts.
    pub offer: Option<Offer>,
    file: File,
}

impl Claim {
    /// Takes the first of `jobs` that is free.
    pub(super) fn new(home: &Home, jobs: impl IntoIterator<Item = Job>) -> anyhow::Result<Self> {
        for job in jobs {
            let location = location(home, job);
            let file = File::options().create(true).append(true).open(&location);
            let file = file.with_context(|| lock::refusal(home))?;
            if lock::try_lock(&file).with_context(|| format!("cannot lock {location:?}"))? {
                file.set_len(0).with_context(|| format!("cannot write {location:?}"))?;
                return Ok(Self { job, file, location });
            }
        }
        bail!("the cluster has as many gateways as it can have on this host; stop one")
    }

    pub(super) fn seat(&self) -> Seat {
        lock::seat_of(&self.location)
    }

    pub(super) fn publish(&self, address: SocketAddr, exports: &Exports) {
        let offer =
            Offer { address, exports: exports.all().iter().map(Export::to_string).collect() };
        let write = || (&self.file).write_all(&serde_json::to_vec(&offer)?);
        if let Err(error) = write() {
            tracing::warn!(%error, "cannot write {:?}, so `plait status` will lack this gateway", self.location);
        }
    }
}

pub(super) fn further_jobs() -> impl Iterator<Item = Job> {
    (1..=FURTHER_MAX).map(|index| Job { role: Role::Nfs, index })
}

pub(crate) fn list(home: &Home) -> anyhow::Result<Vec<Record>> {
    let mut records = Vec::new();
    for job in [SUPERVISED].into_iter().chain(further_jobs()) {
        let file = match File::open(location(home, job)) {
            Err(error) if lock::is_absent(&error) => continue,
            file => file.with_context(|| lock::refusal(home))?,
        };
        if let Some(process) = lock::holder_of(&file).with_context(|| lock::refusal(home))? {
            let offer = serde_json::from_reader(std::io::BufReader::new(&file)).ok();
            records.push(Record { job, process, offer, file });
        }
    }
    Ok(records)
}

/// So that `status` shows it once `up` has returned. On a full disk it never will.
pub(crate) fn await_supervised(home: &Home) -> anyhow::Result<()> {
    let (deadline, is_it) =
        (Instant::now() + START_PATIENCE, |it: &Record| it.job == SUPERVISED && it.offer.is_some());
    while !list(home)?.iter().any(is_it) && Instant::now() < deadline {
        std::thread::sleep(POLL_PAUSE);
    }
    Ok(())
}

/// Has the gateways of `plait nfs` save what they hold and end. One that cannot is killed, which
/// loses nothing: its clients keep what they have not had committed.
pub(crate) fn stop_further(home: &Home) -> anyhow::Result<()> {
    let mut records = list(home)?;
    // The kernel reports no pid for a process that we cannot see, and 0 would signal our own group.
    records.retain(|record| record.job != SUPERVISED && record.process.as_raw() > 0);
    // Any failure means that it has ended.
    let signal = |records: &[Record], signal: Signal| {
        records.iter().for_each(|record| _ = kill(record.process, signal))
    };
    signal(&records, Signal::SIGTERM);
    let deadline = Instant::now() + mounts::stop::PATIENCE;
    while !records.is_empty() && Instant::now() < deadline {
        std::thread::sleep(POLL_PAUSE);
        records.retain(|record| lock::holder_of(&record.file) == Ok(Some(record.process)));
    }
    signal(&records, Signal::SIGKILL);
    Ok(())
}

fn location(home: &Home, job: Job) -> PathBuf {
    home.run_folder().join(format!("{job}.json"))
}
