//! `up --detach`: the same command again in a session of its own, which reports back once.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::Stdio;

use anyhow::{Context, bail};

use crate::home::Home;
use crate::supervisor::own_command;
use crate::terminal::{self, ERROR_PREFIX};

pub(super) fn start_daemon() -> anyhow::Result<()> {
    let progress = terminal::progress("Starting");
    let mut command = own_command()?;
    command.args(std::env::args_os().skip(1).filter(|argument| argument != "--")).arg("--detached");
    let mut daemon = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot start the supervisor")?;
    let (output, mut errors) =
        daemon.stdout.take().zip(daemon.stderr.take()).expect("both are piped");
    // The daemon lets go of its standard error when it is ready, or by ending.
    let (mut messages, mut greeting) = (String::new(), String::new());
    errors.read_to_string(&mut messages)?;
    BufReader::new(output).read_line(&mut greeting)?;
    drop(progress);
    if !greeting.is_empty() {
        messages.lines().for_each(terminal::say);
        return Ok(io::stdout().write_all(greeting.as_bytes())?);
    }
    let status = daemon.wait()?;
    match messages.lines().last().and_then(|line| line.strip_prefix(ERROR_PREFIX)) {
        Some(error) => bail!("{error}"),
        None => bail!("the supervisor ended with {status}: {}", messages.trim_end()),
    }
}

/// Runs `supervise`, and passes on the greeting that it gives to its argument.
pub(super) fn as_daemon(
    home: &Home,
    supervise: impl FnOnce(&dyn Fn(String) -> anyhow::Result<()>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    nix::unistd::setsid()?;
    tracing_subscriber::fmt().with_writer(io::stderr).log_internal_errors(false).init();
    supervise(&|greeting| {
        nix::unistd::dup2_stderr(home.open_log("supervisor")?)?;
        Ok(writeln!(io::stdout(), "{greeting}")?)
    })
}
