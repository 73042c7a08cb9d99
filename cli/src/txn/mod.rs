//! `plait txn`: runs a command in a mount of a transaction, and commits that if it succeeds.

mod command;
mod input;
pub(crate) mod view;

pub(crate) use command::exec;

use std::cell::Cell;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_lite::future::or;
use plait_client::{Client, FsError, Transaction, TransactionOptions, TreeError};
use plait_cluster::Cluster;
use plait_runtime::{Host, Placement, Ring};

use self::command::{Interruption, Launch};
use self::input::Input;
use self::view::View;
use crate::home::Home;
use crate::mounts::paths::Whereabouts;
use crate::mounts::sync::Sync;
use crate::terminal::{ERROR_PREFIX, say};
use crate::{mounts, online};

/// `EX_TEMPFAIL`.
const CONFLICT_CODE: u8 = 75;
/// Has the root of the view, for the command.
const VIEW_VARIABLE: &str = "PLAIT_TXN";
/// After a signal, for the command to end and the transaction after it.
const WIND_UP_TIME: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How often to run the command again after a conflict
    #[arg(long, value_name = "N", default_value_t = TransactionOptions::default().retries)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    retries: u32,
    /// Let nobody else change this file or directory meanwhile; may be repeated. It is inside one
    /// of the cluster's mounts, or else from the cluster's root
    #[arg(long, value_name = "PATH")]
    lock: Vec<PathBuf>,
    /// It runs in the root of a private view, or in the matching folder if started inside a mount
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Why nothing is to be committed.
enum Failure {
    /// With the code to exit with.
    Command(u8),
    Cluster(FsError),
    Own(anyhow::Error),
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Self {
        Self::Cluster(error)
    }
}

pub(crate) fn run(home: &Home, options: &Options) -> anyhow::Result<ExitCode> {
    ensure!(
        std::env::var_os(VIEW_VARIABLE).is_none(),
        "this runs in a transaction already, and they do not nest; run the command by itself"
    );
    let cluster = online::cluster(home)?;
    plait_fuse::check_fuse()?;
    let mut rules = TransactionOptions::default();
    // A shell's `<(...)` can be read just once.
    let names_a_pipe =
        options.command.iter().any(|word| word.to_string_lossy().contains("/dev/fd/"));
    rules.retries = if names_a_pipe { 0 } else { options.retries };
    for path in &options.lock {
        rules.locks.push(Whereabouts::in_main(home, path)?.plain_path()?);
    }
    let launch = Launch::new(home, &options.command)?;
    // Or this process would keep busy the mount that it was started in.
    std::env::set_current_dir("/")?;
    view::clear_dead(home);
    mounts::end_with_supervisor(
        home,
        "so the transaction has been committed wholly or not at all",
    )?;
    let (interruption, input) = (Interruption::watch()?, Input::new(home, rules.retries > 0)?);
    let mut attempts = Attempts { home, launch, interruption: &interruption, input, runs: 0 };
    let outcome = plait_runtime::run(Placement::Anywhere, async |host, ring| {
        attempts.run(&host, &ring, &cluster, &rules).await
    })?;
    match outcome {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(Failure::Command(code)) => Ok(code.into()),
        Err(Failure::Cluster(error @ FsError::Tree(TreeError::Conflict(_)))) => {
            say(format_args!(
                "{ERROR_PREFIX}{error}, so nothing has changed; try again, or use --lock"
            ));
            Ok(CONFLICT_CODE.into())
        }
        Err(Failure::Cluster(
            error @ (FsError::Evicted
            | FsError::Unavailable
            | FsError::Io(_)
            | FsError::Interrupted),
        )) => {
            bail!("the transaction has been committed wholly or not at all: {error}")
        }
        Err(Failure::Cluster(error)) => Err(error).context("nothing has changed"),
        Err(Failure::Own(error)) => Err(error.context("nothing has changed")),
    }
}

struct Attempts<'a> {
    home: &'a Home,
    launch: Launch,
    interruption: &'a Interruption,
    input: Input,
    runs: u32,
}

impl Attempts<'_> {
    async fn run(
        &mut self,
        host: &Host,
        ring: &Ring,
        cluster: &Cluster,
        rules: &TransactionOptions,
    ) -> Result<(), Failure> {
        let (interruption, has_begun, mut connected) = (self.interruption, Cell::new(false), None);
        let work = async {
            let client = online::connect(host, cluster, None).await;
            let client =
                connected.insert(client.map_err(|error| Failure::Own(online::unreached(error)))?);
            let attempt = async |transaction: &Transaction| {
                has_begun.set(true);
                if let Some(cause) = transaction.retried_for() {
                    if !self.input.can_repeat() {
                        say("The command has read too much input for it to be run again.");
                        return Err(cause.clone().into());
                    }
                    say(format_args!("{ERROR_PREFIX}{cause}; running the command again"));
                }
                match self.attempt(host, ring, transaction).await.map_err(Failure::Own)? {
                    0 => Ok(()),
                    code => Err(Failure::Command(code)),
                }
            };
            client.transact(rules, attempt).await
        };
        let interrupted = async {
            let code = interruption.wait(ring).await.map_err(|error| Failure::Own(error.into()))?;
            if has_begun.get() {
                host.sleep(WIND_UP_TIME).await;
                return Err(FsError::Interrupted.into());
            }
            Err(Failure::Command(code))
        };
        let outcome = or(work, interrupted).await;
        if let Some(client) = connected {
            online::say_goodbye(host, client).await;
        }
        outcome
    }

    /// Returns the code to exit with.
    async fn attempt(&mut self, host: &Host, ring: &Ring, client: &Client) -> anyhow::Result<u8> {
        if let Some(code) = self.interruption.code() {
            return Ok(code);
        }
        let (view, device) = View::mount(self.home, self.runs)?;
        self.runs += 1;
        let serve = async {
            let served =
                plait_fuse::serve(host, ring, device, client.clone(), mounts::serve::invalidator);
            served.await.context("cannot serve the view")?;
            std::future::pending().await
        };
        let use_view = async {
            let (stdin, feeder) = self.input.rewind().context("cannot pass the input on")?;
            let code = self.launch.run((host, ring), view.path(), stdin, self.interruption).await;
            let fed = self.input.take_back(feeder).context("cannot pass the input on");
            // A program that is still running may have changed pages through a mapping.
            let synced = match code {
                Ok(0) => async { Sync::start(view.path())?.finish(host).await }.await,
                _ => Ok(()),
            };
            view.unmount(ring).await?;
            fed.and(synced).and(code)
        };
        or(use_view, serve).await
    }
}
