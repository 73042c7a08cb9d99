//! Sites that take random edits through all kinds of trouble end identical.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::RangeFrom;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::or;
use plait_client::{Client, Cookie, InodeId, Kind};
use plait_geo::tampering::TAMPER;
use plait_model::HEAD_BYTES;

use super::federation::{FOLLOW, Federation, OWNED, SPLIT, Site};
use crate::trees::{outline, picture, scramble, try_run, values};
use crate::world::{Shape, seeds};

const ROUNDS: usize = 14;
/// Starts the names of files that no edit is aimed at.
const PRECIOUS: char = 'p';

struct Trial<'a> {
    federation: &'a Federation,
    random: RefCell<Rng>,
    unused: RefCell<RangeFrom<u8>>,
    /// The values that have been written durably, and that no edit has taken a name from.
    due: RefCell<BTreeSet<u8>>,
    ended: RefCell<BTreeSet<u8>>,
    joins_left: Cell<u8>,
}

fn log(line: std::fmt::Arguments<'_>) {
    if std::env::var_os("PLAIT_SEED").is_some() {
        eprintln!("{line}");
    }
}

/// Each path, and whether it is a directory's. The tree may be changing.
async fn walk(client: &Client) -> Vec<(String, bool)> {
    let (mut found, mut left) = (Vec::new(), vec![(String::new(), InodeId::ROOT)]);
    while let Some((path, id)) = left.pop().filter(|_| found.len() < 200) {
        let entries = client.list(id, Cookie::default(), 100).await.map(|it| it.entries);
        for entry in entries.unwrap_or_default() {
            let (path, is_directory) =
                (format!("{path}/{}", entry.name), entry.kind == Kind::Directory);
            left.extend(is_directory.then(|| (path.clone(), entry.inode)));
            found.push((path, is_directory));
        }
    }
    found
}

impl Trial<'_> {
    fn draw(&self, below: usize) -> usize {
        self.random.borrow_mut().usize(..below)
    }

    fn any_site(&self) -> Rc<Site> {
        let all = self.federation.all();
        Rc::clone(&all[self.draw(all.len())])
    }

    /// While nothing arrives, so that it is known just what each edit has replaced.
    async fn edit_calmly(&self, site: &Site) {
        site.replicator.borrow().freeze();
        self.federation.pass(25).await;
        let (client, mut random) = (site.client().await, self.random.borrow_mut().fork());
        for _ in 0..=self.draw(4) {
            let (before, mut unused) = (picture(&client).await, self.unused.borrow().clone());
            let script = scramble(&client, &mut random, &mut unused, 1).await;
            log(format_args!(
                "{}: {script:?} on {}",
                site.world.shape.site_name(),
                outline(&before)
            ));
            self.unused.replace(unused);
            let after = picture(&client).await;
            let names = |tree: &crate::trees::Picture, value| {
                let files = tree.values().flat_map(|item| &item.contents);
                files.filter(|contents| contents.values().any(|own| own == value)).count()
            };
            let has_lost = |&value: &u8| names(&after, value) < names(&before, value);
            self.ended.borrow_mut().extend(values(&before).into_iter().filter(has_lost));
            self.due.borrow_mut().extend(&values(&after) - &values(&before));
        }
        client.disconnect().await.unwrap();
        site.replicator.borrow().thaw();
    }

    /// Whatever else is going on. Any edit may fail.
    async fn edit_hastily(&self, site: &Site) {
        let client = site.client().await;
        for _ in 0..=self.draw(5) {
            let (mut paths, value) =
                (walk(&client).await, self.unused.borrow_mut().next().unwrap());
            paths.retain(|(path, _)| !path.rsplit('/').next().unwrap().starts_with(PRECIOUS));
            let (commands, is_precious) = self.commands(&paths, value);
            for command in commands {
                let outcome = try_run(&client, &command).await;
                log(format_args!("{}: {command}: {outcome:?}", site.world.shape.site_name()));
                if is_precious && outcome.is_ok() && client.sync().await.is_ok() {
                    self.due.borrow_mut().insert(value);
                }
            }
            self.federation.host.sleep(Duration::from_millis(1 << self.draw(9))).await;
        }
        drop(client.disconnect().await);
    }

    fn commands(&self, paths: &[(String, bool)], value: u8) -> (Vec<String>, bool) {
        let random = &mut *self.random.borrow_mut();
        let directories = paths.iter().filter(|(_, is_directory)| *is_directory);
        let directories: Vec<_> = directories.map(|(path, _)| path.as_str()).chain([""]).collect();
        let parent = random.choice(directories).unwrap();
        let new = format!("{parent}/{}", random.char('x'..='z'));
        let any = random.choice(paths).map_or(&new, |(path, _)| path);
        let length = [10, 10, 10, 5000, HEAD_BYTES + 5000][random.usize(..5)];
        let command = match random.u8(..20) {
            0..2 => {
                return (vec![format!("write {parent}/{PRECIOUS}{value} {value} {length}")], true);
            }
            2..6 => format!("mkdir {new}"),
            6..8 => format!("write {new} {value} {length}"),
            8..11 => format!("write {any} {value} {length}"),
            11..15 => format!("mv {any} {new}"),
            15 => format!("ln {any} {new}"),
            16 => format!("chmod {any} {:o}", 0o755 ^ 1 << random.u8(..9)),
            17 => format!("xattr {any} {} {}", random.char('a'..='b'), random.usize(..3000)),
            _ => {
                let below = paths
                    .iter()
                    .filter(|(path, _)| format!("{path}/").starts_with(&format!("{any}/")));
                let remove = |(path, is_directory): &(String, bool)| {
                    format!("{} {path}", if *is_directory { "rmdir" } else { "rm" })
                };
                return (below.rev().map(remove).collect(), false);
            }
        };
        (vec![command], false)
    }

    /// At some message of whatever is under way.
    async fn cause_trouble(&self) {
        let (federation, site, other) = (self.federation, self.any_site(), self.any_site());
        let sends = federation.simulation.after_sends(1 << self.draw(11));
        or(sends, federation.pass(2)).await;
        let (kind, names) = (self.draw(12), [&site, &other].map(|it| it.world.shape.site_name()));
        log(format_args!("trouble {kind} for {names:?}"));
        match kind {
            0 => site.crash(),
            1 => site.restart_replicator(),
            2 => site.world.restart_server(self.draw(site.world.shape.partitions.into()) as u8),
            3 => site.world.restart_node(),
            // Calls that were under way are made again.
            4 => federation.simulation.cut_connections(),
            5 | 6 if !Rc::ptr_eq(&site, &other) => federation.sever(&site, &other),
            7 => federation.simulation.mend(),
            8 | 9 => site.pause().await,
            _ => site.resume().await,
        }
    }

    async fn change_members(&self) {
        let (federation, site, other) = (self.federation, self.any_site(), self.any_site());
        let count = federation.all().len();
        if count < 5 && self.joins_left.get() > 0 && (count == 3 || self.draw(2) == 0) {
            self.joins_left.update(|left| left - 1);
            let new = federation.found().await;
            self.edit_hastily(&new).await;
            site.resume().await;
            log(format_args!(
                "{} joins {}",
                new.world.shape.site_name(),
                site.world.shape.site_name()
            ));
            new.join(&site).await.unwrap();
            federation.sites.borrow_mut().push(new);
        } else if count > 3 && !Rc::ptr_eq(&site, &other) {
            federation.simulation.mend();
            for site in federation.all() {
                site.resume().await;
            }
            let (name, mut tries) = (other.world.shape.site_name(), 0);
            log(format_args!("{} removes {name}", site.world.shape.site_name()));
            while let Err(fault) = site.console().remove(name.clone(), false).await {
                tries += 1;
                assert!(tries < 5, "{fault}");
                federation.pass(10).await;
            }
            federation.forget(&other);
        }
    }
}

/// Calm edits show that no write is lost, and hasty ones race with what arrives.
fn run_trial(seed: u64, shape: Shape, is_calm: bool) {
    eprintln!("seed {seed}");
    Federation::run(seed, shape, async |federation, sites: &[_; 3]| {
        let (random, unused, joins_left) =
            (Rng::with_seed(seed).into(), (1..).into(), Cell::new(2));
        let (due, ended) = Default::default();
        let trial = Trial { federation, random, unused, due, ended, joins_left };
        for site in sites {
            let days = trial.draw(3) as u64 * 3;
            federation.simulation.set_clock_ahead(site.ip(), Duration::from_hours(24 * days));
            site.log_entries_max.set([None, None, Some(8)][trial.draw(3)]);
            site.restart_replicator();
        }
        for round in 0..ROUNDS {
            let (site, other) = (trial.any_site(), trial.any_site());
            if is_calm {
                trial.edit_calmly(&site).await;
                trial.cause_trouble().await;
            } else {
                let edits = futures_lite::future::zip(
                    trial.edit_hastily(&site),
                    trial.edit_hastily(&other),
                );
                futures_lite::future::zip(Box::pin(edits), trial.cause_trouble()).await;
            }
            if round % 4 == 3 {
                Box::pin(trial.change_members()).await;
            }
            federation.pass([0, 0, 1, 3][trial.draw(4)]).await;
        }
        federation.simulation.mend();
        let (tree, due) = (federation.agreed().await, &trial.due.take() - &trial.ended.take());
        log(format_args!("{}", outline(&tree)));
        assert!(due.is_subset(&values(&tree)), "{due:?} are not all in {}", outline(&tree));
    });
}

/// The two kinds of trial share out the seeds, so that a soak can run them side by side.
fn run_merging_trials(is_calm: bool) {
    for seed in seeds(4, 1000).filter(|seed| (seed % 4 < 2) == is_calm) {
        run_trial(seed, [FOLLOW, SPLIT][seed as usize % 2], is_calm);
    }
}

#[test]
fn sites_that_merge_calm_edits_end_identical_and_lose_no_write() {
    run_merging_trials(true);
}

#[test]
fn sites_that_merge_hasty_edits_end_identical_and_lose_no_write() {
    run_merging_trials(false);
}

#[test]
fn sites_that_own_their_files_end_identical_and_lose_no_write() {
    seeds(1, 200).for_each(|seed| run_trial(seed, OWNED, false));
}

#[test]
#[should_panic = "the trees differ"]
fn sites_that_keep_some_removals_to_themselves_are_found_to_differ() {
    Federation::run(0, FOLLOW, async |federation, [a, _, _]| {
        a.run("write f 1; write g 2").await;
        federation.agreed().await;
        TAMPER.set(Some(|_, register| register.living().next().is_some()));
        a.run("rm f").await;
        federation.agreed().await;
    });
}
