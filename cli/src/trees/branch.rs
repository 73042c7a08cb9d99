//! `plait branch`.

use plait_client::{Client, Label, TreeKind, TreeName};

use super::args::{BranchCommand, Form};
use super::listings;
use crate::home::Home;
use crate::terminal::say;

pub(crate) fn run(home: &Home, command: BranchCommand) -> anyhow::Result<()> {
    match command {
        BranchCommand::Create { branch, from } => {
            super::create(home, TreeName::branch(branch.name), from)
        }
        BranchCommand::List(form) => super::list(home, TreeKind::Branch, form),
        BranchCommand::Diff { branch, form } => {
            let differences =
                super::ask(home, async |client| client.branch_diff(branch.name).await);
            listings::print_differences(&differences?, form)
        }
        BranchCommand::Merge { branch, dry_run: true, form } => {
            let preview = super::ask(home, async |client| client.preview_merge(branch.name).await)?;
            listings::print_merge(Some(&preview.differences), &preview.conflicts, form)
        }
        BranchCommand::Merge { branch, dry_run: false, form } => merge(home, branch.name, form),
        BranchCommand::Drop(named) => super::end(home, "drop", &TreeName::branch(named.name)),
    }
}

fn merge(home: &Home, label: Label, form: Form) -> anyhow::Result<()> {
    let name = TreeName::branch(label);
    let merge = async |client: &Client| client.merge(name.label.clone()).await;
    let merged = super::order(home, &format!("merge {name}"), name.kind, merge)?;
    listings::print_merge(None, &merged.conflicts, form)?;
    if !merged.conflicts.is_empty() {
        say(format_args!(
            "The {name} is merged. `plait conflicts` lists its conflicts until `plait conflicts resolve PATH` settles them."
        ));
    }
    if merged.is_in_use {
        super::say_still_in_use(&name);
    }
    Ok(())
}
