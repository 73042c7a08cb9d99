//! Running a transaction's command.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_lite::future::or;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, getppid};
use plait_runtime::{Bell, Host, Ring};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::VIEW_VARIABLE;
use crate::home::Home;
use crate::mounts::paths::Whereabouts;
use crate::supervisor::own_command;
use crate::terminal::{ERROR_PREFIX, say};

/// How long a command has to end by itself, once a signal has been passed on.
const KILL_AFTER: Duration = Duration::from_secs(2);
/// As a shell has them.
const CANNOT_RUN_CODE: u8 = 126;
const NOT_FOUND_CODE: u8 = 127;
const SIGNAL_CODES: u8 = 128;

/// A signal that asks this process to end.
pub(super) struct Interruption {
    /// 0 until one has come.
    signal: Arc<AtomicUsize>,
    bell: Bell,
}

impl Interruption {
    pub(super) fn watch() -> io::Result<Self> {
        let (signal, bell) = (Arc::default(), Bell::new()?);
        // As by `nohup`. They stay so, for the command too.
        let status = std::fs::read("/proc/self/status")?;
        let ignored = String::from_utf8_lossy(&status)
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
        let is_heeded = |number: &i32| ignored.unwrap_or(0) & 1 << (number - 1) == 0;
        for number in [SIGHUP, SIGINT, SIGQUIT, SIGTERM].into_iter().filter(is_heeded) {
            signal_hook::flag::register_usize(number, Arc::clone(&signal), number as usize)?;
            signal_hook::low_level::pipe::register(number, bell.ringer()?)?;
        }
        Ok(Self { signal, bell })
    }

    fn signal(&self) -> Option<Signal> {
        Signal::try_from(self.signal.load(Ordering::SeqCst) as i32).ok()
    }

    /// To exit with, if one has come.
    pub(super) fn code(&self) -> Option<u8> {
        self.signal().map(|signal| SIGNAL_CODES + signal as u8)
    }

    pub(super) async fn wait(&self, ring: &Ring) -> io::Result<u8> {
        self.bell.listen(ring)?.rung().await?;
        Ok(self.code().unwrap_or(SIGNAL_CODES))
    }
}

pub(super) struct Launch {
    cluster: PathBuf,
    /// From the root of the view.
    folder: PathBuf,
    /// The first is from the root of the view, if `is_in_view`.
    words: Vec<OsString>,
    is_in_view: bool,
}

impl Launch {
    /// This goes by the current directory.
    pub(super) fn new(home: &Home, words: &[OsString]) -> anyhow::Result<Self> {
        let (mut words, here) = (words.to_vec(), Whereabouts::in_mount(home, Path::new("."))?);
        if let Some(tree) = here.as_ref().and_then(|here| here.tree.as_ref()) {
            bail!(
                "this folder is in a mount of {tree}, and transactions change the live tree; go elsewhere"
            );
        }
        // A program that the user can see from here need not be in the cluster. One that is runs from
        // the view, for it may go to its own folder.
        let relative = |found: Whereabouts| found.path.components().skip(1).collect::<PathBuf>();
        let (program, mut is_in_view) = (PathBuf::from(&words[0]), false);
        if words[0].as_encoded_bytes().contains(&b'/') && program.exists() {
            let in_main =
                Whereabouts::in_mount(home, &program)?.filter(|found| found.tree.is_none());
            is_in_view = in_main.is_some();
            words[0] = in_main.map(relative).unwrap_or(std::path::absolute(program)?).into();
        }
        let folder = here.map(relative).unwrap_or_default();
        Ok(Self { cluster: home.path().into(), folder, words, is_in_view })
    }

    /// Returns the code to exit with, which is not 0 after an interruption.
    pub(super) async fn run(
        &self,
        (host, ring): (&Host, &Ring),
        view: &Path,
        stdin: Stdio,
        interruption: &Interruption,
    ) -> anyhow::Result<u8> {
        let folder: PathBuf = view.join(&self.folder).components().collect();
        let mut command = own_command()?;
        command
            .args(["txn-exec", &std::process::id().to_string()])
            .arg(&folder)
            .arg("--")
            .arg(if self.is_in_view {
                view.join(&self.words[0]).into()
            } else {
                self.words[0].clone()
            })
            .args(&self.words[1..]);
        command.env(VIEW_VARIABLE, view).env("PWD", folder).env("PLAIT_CLUSTER", &self.cluster);
        let mut child = command.stdin(stdin).spawn().context("cannot start the command")?;
        let pid = Pid::from_raw(child.id().cast_signed());
        // It is reaped only below, so until then its pid is its own.
        let ended = ring.offload(move || {
            loop {
                match waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) {
                    Err(nix::Error::EINTR) => {}
                    outcome => return Ok(outcome.map(drop)?),
                }
            }
        });
        let pass_on = async {
            interruption.wait(ring).await?;
            kill(pid, interruption.signal())?;
            host.sleep(KILL_AFTER).await;
            kill(pid, Signal::SIGKILL)?;
            std::future::pending().await
        };
        or(ended, pass_on).await?;
        let status = child.wait()?;
        let own = status.code().or(status.signal().map(|signal| i32::from(SIGNAL_CODES) + signal));
        Ok(interruption.code().unwrap_or(own.map_or(u8::MAX, |code| code as u8)))
    }
}

/// Turns this process into the command. Its parent could not enter the view for it, since that
/// has to answer for the view meanwhile.
pub(crate) fn exec(parent: i32, folder: &Path, words: &[OsString]) -> anyhow::Result<ExitCode> {
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(getppid().as_raw() == parent, "the transaction has gone");
    std::env::set_current_dir(folder)
        .context("cannot enter this folder in the transaction's view")?;
    let (program, arguments) = words.split_first().context("there is no command")?;
    let error = std::process::Command::new(program).args(arguments).exec();
    say(format_args!("{ERROR_PREFIX}cannot run {program:?}: {error}"));
    Ok(if error.kind() == io::ErrorKind::NotFound { NOT_FOUND_CODE } else { CANNOT_RUN_CODE }
        .into())
}
