//! Joins what another site has sent to this site's registers, and has main show the outcome.

use std::cell::Cell;
use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use plait_merge::{Clock, Resolver};
use plait_model::{FsError, InodeId, MergeStyle, PartitionId, Tree};
use plait_netproto::node::Scanned;
use plait_runtime::Pending;
use plait_sites::{Heading, Inbox, Meeting, Offered, Register, Scope, Verdict, keys};
use plait_versions::View;

use super::clerk::Clerk;
use super::forks::{Forks, Parting};
use super::joined::{Change, Joined};
use super::settle::Settler;
use crate::plan::Stage;
use crate::plan::portrait::Album;
use crate::plan::scratch::{Topic, word};
use crate::plan::work::{Task, Work};

pub(crate) struct Absorbed {
    /// With any but [`Verdict::Done`], the stage is of no use.
    pub verdict: Verdict,
    pub has_conflicts: bool,
    /// The highest that each partition has issued among the inodes that are new here. A site that
    /// has been restored gets its own back.
    pub serials: BTreeMap<PartitionId, u64>,
}

/// Why an inbox is not applied.
pub(super) enum Halt {
    Verdict(Verdict),
    Failed(FsError),
}

impl From<FsError> for Halt {
    fn from(error: FsError) -> Self {
        Self::Failed(error)
    }
}

/// One offer, as it is being joined.
pub(super) struct Arrival<'a> {
    pub joined: &'a Joined<'a>,
    pub inbox: Inbox,
    pub heading: Heading,
    pub meeting: Meeting,
    /// Whether this site has added anything under the meeting's mark.
    has_added: Cell<bool>,
}

/// With no inbox, every record is resolved anew.
pub(crate) fn absorb<'a>(
    stage: &'a Stage<'a>,
    inbox: Option<&'a Tree>,
) -> Pending<'a, Result<Absorbed, FsError>> {
    Box::pin(async move {
        let (clerk, groups) = (Clerk::open(stage).await?, &stage.server().groups);
        let received = inbox.map(|tree| Album::new(groups, View::of(tree).bare()));
        let (has_met_stranger, lacks_bytes) = Default::default();
        let joined = Joined { clerk: &clerk, received, has_met_stranger, lacks_bytes };
        let resolver = match groups.map().is_owned() {
            true => Resolver::owned(&joined),
            false => Resolver::new(groups.map().merge_style, &joined),
        };
        let settler = Settler::new(&joined, resolver);
        let outcome = match inbox {
            Some(tree) => Box::pin(Arrival::open(&joined, tree).await?.apply(&settler)).await,
            None => Box::pin(review(&clerk, &settler)).await.map_err(Halt::from),
        };
        let verdict = match outcome {
            Ok(()) => Verdict::Done,
            Err(Halt::Verdict(verdict)) => verdict,
            Err(Halt::Failed(error)) => return Err(error),
        };
        clerk.close();
        Ok(Absorbed {
            verdict,
            has_conflicts: settler.has_conflicts.get(),
            serials: settler.serials.take(),
        })
    })
}

async fn review(clerk: &Clerk<'_>, settler: &Settler<'_>) -> Result<(), FsError> {
    let worker = |task| settler.perform(task);
    let (work, mut pages) = (Work::new(clerk.stage, &worker), clerk.books.all(keys::RECORDS));
    while let Some(page) = pages.next().await? {
        let inodes = page.iter().map(|(key, _)| keys::inode_in(key, 0).map(Task::Inode));
        work.run(inodes.collect::<Result<_, _>>()?).await?;
    }
    clerk.close_change_set(&Clock::default());
    clerk.ledger.borrow_mut().holdings = clerk.charter.holdings();
    Ok(())
}

fn malformed(id: InodeId, flaw: &str) -> Halt {
    Halt::Verdict(Verdict::Malformed(format!("{id} {flaw}")))
}

impl<'a> Arrival<'a> {
    async fn open(joined: &'a Joined<'a>, tree: &Tree) -> Result<Self, FsError> {
        let Clerk { stage, opened, charter, .. } = joined.clerk;
        let inbox = Inbox::new(&stage.server().groups, tree)?;
        let heading = inbox.heading().await?.ok_or(FsError::Invalid)?;
        let meeting = Meeting {
            own: opened.clock.clone(),
            theirs: heading.clock.clone(),
            mark: opened.next_mark(charter.id, &heading.clock),
            is_whole: heading.scope == Scope::All,
        };
        Ok(Self { joined, inbox, heading, meeting, has_added: Cell::new(false) })
    }

    async fn apply(self, settler: &Settler<'_>) -> Result<(), Halt> {
        let (clerk, joined) = (self.joined.clerk, self.joined);
        let partings = Box::pin(self.join_offered()).await?;
        if self.meeting.is_whole {
            Box::pin(self.join_unoffered()).await?;
        }
        Box::pin(Forks::carry_out(&self, partings)).await?;

        let worker = |task| settler.perform(task);
        let work = Work::new(clerk.stage, &worker);
        let settle = async |page: Scanned| {
            let inodes = page.iter().map(|(key, _)| word(key, 0).map(InodeId));
            let inodes = inodes.collect::<Result<Vec<_>, _>>()?;
            clerk.warm(&inodes).await?;
            work.run(inodes.into_iter().map(Task::Inode).collect()).await
        };
        match clerk.stage.scratch.for_pages(Topic::Joined, settle).await {
            Ok(()) => {}
            Err(_) if joined.lacks_bytes.get() => return Err(Halt::Verdict(Verdict::Lacks)),
            // It lies in a directory whose delete marker this site has forgotten.
            Err(FsError::Io(flaw)) if joined.has_met_stranger.get() => {
                let verdict = if self.meeting.is_whole {
                    Verdict::Malformed(flaw)
                } else {
                    Verdict::NeedsAll
                };
                return Err(Halt::Verdict(verdict));
            }
            Err(error) => return Err(error.into()),
        }
        let (mut seen, mark) = (self.meeting.theirs.clone(), self.meeting.mark);
        if self.has_added.get() {
            seen.join(&Clock::at(mark.site, mark.generation));
        }
        clerk.close_change_set(&seen);
        Ok(())
    }

    pub(super) fn set(&self, id: InodeId, register: Register, original: Option<InodeId>) {
        self.has_added.update(|has_added| has_added || register.changes.covers(self.meeting.mark));
        self.joined.set(id, &Change { register, original });
    }

    /// Returns the directories that fork.
    async fn join_offered(&self) -> Result<Vec<Parting>, Halt> {
        let (clerk, mut partings) = (self.joined.clerk, Vec::new());
        let map = clerk.stage.server().groups.map();
        let forks = map.merge_style == MergeStyle::Split && !map.is_owned();
        let join = async |page: Vec<(InodeId, Offered)>| {
            let ids: Vec<_> = page.iter().map(|&(id, _)| id).collect();
            for ((id, Offered { register: theirs, .. }), own) in
                page.into_iter().zip(clerk.books.records(&ids).await?)
            {
                let own = own.map(|record| record.register);
                if let Some(flaw) = theirs.flaw(id, &self.meeting.theirs) {
                    return Err(malformed(id, flaw));
                } else if own.as_ref().is_some_and(|own| own.nature != theirs.nature) {
                    return Err(malformed(id, "is of another kind here"));
                }
                partings.extend(
                    own.as_ref()
                        .filter(|_| forks)
                        .and_then(|own| Parting::of(id, [own, &theirs], &self.meeting)),
                );
                if let Some(register) = self.meeting.join(own.as_ref(), Some(&theirs)) {
                    self.set(id, register, None);
                }
            }
            Ok(clerk.stage.scratch.make_room().await?)
        };
        self.inbox.for_pages(self.heading.offer, join).await?;
        Ok(partings)
    }

    async fn join_unoffered(&self) -> Result<(), FsError> {
        let (clerk, mut scan) = (self.joined.clerk, self.joined.clerk.books.all_records());
        while let Some(page) = scan.next().await? {
            let each = page.iter().map(async |(key, record)| {
                let id = keys::inode_in(key, 0)?;
                if self.inbox.register(self.heading.offer, id).await?.is_none()
                    && id != InodeId::ROOT
                    && let Some(register) = self.meeting.join(Some(&record.register), None)
                {
                    self.set(id, register, None);
                }
                Ok::<_, FsError>(())
            });
            try_join_all(each).await?;
            clerk.stage.scratch.make_room().await?;
        }
        Ok(())
    }
}
