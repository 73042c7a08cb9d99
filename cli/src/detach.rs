//! `--detach`: the same command again in a session of its own, which reports back once.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::Stdio;

use anyhow::{Context, bail};

use crate::home::Home;
use crate::supervisor::own_command;
use crate::terminal::{self, ERROR_PREFIX};

/// Returns the daemon's greeting once it is ready. Errors call it `name`.
pub(crate) fn start_daemon(name: &str) -> anyhow::Result<String> {
    let progress = terminal::progress("Starting");
    let mut arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let options_end = arguments.iter().position(|argument| argument == "--");
    arguments.insert(options_end.unwrap_or(arguments.len()), "--detached".into());
    let mut command = own_command()?;
    command.args(arguments);
    let mut daemon = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot start {name}"))?;
    let (output, mut errors) =
        daemon.stdout.take().zip(daemon.stderr.take()).expect("both are piped");
    // The daemon lets go of its standard error when it is ready, or by ending.
    let (mut messages, mut greeting) = (String::new(), String::new());
    errors.read_to_string(&mut messages)?;
    BufReader::new(output).read_line(&mut greeting)?;
    drop(progress);
    if !greeting.is_empty() {
        messages.lines().for_each(terminal::say);
        return Ok(greeting);
    }
    let status = daemon.wait()?;
    match messages.lines().last().and_then(|line| line.strip_prefix(ERROR_PREFIX)) {
        Some(error) => bail!("{error}"),
        None => bail!("{name} ended with {status}: {}", messages.trim_end()),
    }
}

/// The daemon's first step.
pub(crate) fn leave_terminal() -> anyhow::Result<()> {
    Ok(nix::unistd::setsid().map(drop)?)
}

/// Lets the command that started the daemon return. From here on messages go to the log.
pub(crate) fn report_ready(home: &Home, log: &str, greeting: &str) -> anyhow::Result<()> {
    nix::unistd::dup2_stderr(home.open_log(log)?)?;
    Ok(writeln!(io::stdout(), "{greeting}")?)
}
