//! `plait fsck`.

use std::io::Write;

use anyhow::{Context, ensure};

use crate::home::Home;
use crate::{online, terminal};

/// Further problems are only counted.
const LISTED_MAX: usize = 10_000;

#[derive(Default, serde::Serialize)]
struct Report {
    examined: u64,
    problem_count: usize,
    problems: Vec<String>,
}

pub(crate) fn run(home: &Home, json: bool) -> anyhow::Result<()> {
    let mut report = Report::default();
    online::with_client(home, async |client| {
        let progress = terminal::progress("Checked {human_pos} records and objects");
        let check = client.check(|examined, problems| {
            progress.inc(examined);
            report.examined += examined;
            report.problem_count += problems.len();
            report.problems.extend(problems);
            report.problems.truncate(LISTED_MAX);
        });
        check.await.context("the check could not be finished")
    })?;
    let mut out = std::io::stdout().lock();
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        report.problems.iter().try_for_each(|problem| writeln!(out, "{problem}"))?;
        writeln!(
            out,
            "{} records and objects checked, {} problems",
            report.examined, report.problem_count
        )?;
    }
    ensure!(
        report.problem_count == 0,
        "the file system is damaged; copy what you need out of it with `plait get -r`"
    );
    Ok(())
}
