//! `plait fsck`.

use std::cell::RefCell;
use std::io::Write;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use plait_client::{Client, FsError, TreeName};

use crate::home::Home;
use crate::online::{self, Session};
use crate::terminal;
use crate::token::Credential;
use crate::trees::TreeView;

/// Further problems are only counted.
const LISTED_MAX: usize = 10_000;

#[derive(Default, serde::Serialize)]
struct Report {
    examined: u64,
    problem_count: usize,
    problems: Vec<String>,
}

pub(crate) fn run(home: &Home, json: bool) -> anyhow::Result<()> {
    // The client of the snapshot or branch that is being checked has to leave after Ctrl-C too.
    let (mut report, visitor) = (Report::default(), RefCell::new(None));
    let work = async |session: &Session<'_>| {
        report.check_all(session, &visitor).await.context("the check could not be finished")
    };
    online::with_session(home, &Credential::default(), None, work, async |session| {
        leave(session, &visitor).await
    })?;
    let mut out = std::io::stdout().lock();
    if json {
        writeln!(out, "{}", terminal::json(&report)?)?;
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

async fn leave(session: &Session<'_>, visitor: &RefCell<Option<Client>>) {
    if let Some(client) = visitor.take() {
        online::say_goodbye(session.host, client).await;
    }
}

impl Report {
    async fn check_all(
        &mut self,
        session: &Session<'_>,
        visitor: &RefCell<Option<Client>>,
    ) -> anyhow::Result<()> {
        let progress = terminal::progress("Checked {human_pos} records and objects");
        self.check(session.client, None, &progress).await?;
        for name in session.client.trees().await?.into_iter().filter_map(|tree| tree.name) {
            let visit = async {
                let client = online::connect(session.host, session.cluster, Some(&name)).await?;
                visitor.replace(Some(client.clone()));
                self.check(&client, Some(&name), &progress).await
            };
            let outcome = visit.await;
            leave(session, visitor).await;
            match outcome {
                Err(error) if online::has_ended(&error) => {}
                outcome => outcome.context(name)?,
            }
        }
        Ok(())
    }

    async fn check(
        &mut self,
        client: &Client,
        tree: Option<&TreeName>,
        progress: &ProgressBar,
    ) -> Result<(), FsError> {
        let tree = TreeView::of(tree);
        let note = |examined, problems: Vec<String>| {
            progress.inc(examined);
            self.examined += examined;
            self.problem_count += problems.len();
            self.problems.extend(problems.iter().map(|problem| format!("{tree}: {problem}")));
            self.problems.truncate(LISTED_MAX);
        };
        client.check(note).await
    }
}
