//! The list of what a plan has still to look at. Nothing is put on it twice.

use std::cell::Cell;

use futures_util::future::{join_all, try_join_all};
use plait_model::{FsError, InodeId};
use plait_runtime::Pending;
use plait_versions::View;
use serde::{Deserialize, Serialize};

use super::scratch::Topic;
use super::{Planning, Stage};

const AT_ONCE: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Task {
    Inode(InodeId),
    /// A page of a directory's names, from this hash on.
    Children(InodeId, u64),
    /// Likewise, of one that is being copied or brought back.
    Copies(InodeId, u64),
    /// An inode that is to get a version of this site's.
    Due(InodeId),
    /// Likewise, a directory in or below which something has changed.
    Touched(InodeId),
}

/// Does a task, and says what else has to be done because of it.
pub(super) type Worker<'a> = &'a dyn Fn(Task) -> Pending<'a, Result<Vec<Task>, FsError>>;

pub(super) struct Work<'a> {
    stage: &'a Stage<'a>,
    worker: Worker<'a>,
    taken: Cell<u64>,
    added: Cell<u64>,
}

impl<'a> Work<'a> {
    pub(super) fn new(stage: &'a Stage<'a>, worker: Worker<'a>) -> Self {
        Self { stage, worker, taken: Cell::new(0), added: Cell::new(0) }
    }

    /// Looks at each inode that may differ between two views.
    pub(super) fn run_on_changes(&self, views: [View; 2]) -> Planning<'_> {
        Box::pin(self.stage.for_changes(views, async |inodes| {
            self.run(inodes.into_iter().map(Task::Inode).collect()).await
        }))
    }

    /// Returns when the list is empty again.
    pub(super) fn run(&self, mut tasks: Vec<Task>) -> Planning<'_> {
        Box::pin(async move {
            loop {
                self.add(std::mem::take(&mut tasks)).await?;
                self.stage.scratch.make_room().await?;
                let batch = self.take().await?;
                if batch.is_empty() {
                    return Ok(());
                }
                // Even after a failure each is waited for, so that no clone outlives its stage.
                for more in join_all(batch.into_iter().map(self.worker)).await {
                    tasks.extend(more?);
                }
            }
        })
    }

    async fn add(&self, mut tasks: Vec<Task>) -> Result<(), FsError> {
        let scratch = &self.stage.scratch;
        tasks.sort();
        tasks.dedup();
        let marks = tasks.iter().map(|task| {
            scratch.mark(Topic::Queued.key(&match *task {
                Task::Inode(id) => [id.0, 0, 0],
                Task::Children(id, from) => [id.0, 1, from],
                Task::Copies(id, from) => [id.0, 2, from],
                Task::Due(id) => [id.0, 3, 0],
                Task::Touched(id) => [id.0, 4, 0],
            }))
        });
        for (task, _) in tasks.iter().zip(try_join_all(marks).await?).filter(|(_, is_new)| *is_new)
        {
            scratch.put(Topic::Queue.key(&[self.added.replace(self.added.get() + 1)]), task);
        }
        Ok(())
    }

    async fn take(&self) -> Result<Vec<Task>, FsError> {
        let end = self.added.get().min(self.taken.get() + AT_ONCE);
        let take = async |number| {
            let key = Topic::Queue.key(&[number]);
            let task = self.stage.scratch.get(key.clone()).await?;
            self.stage.scratch.forget(&key);
            task.ok_or(FsError::Invalid)
        };
        try_join_all((self.taken.replace(end)..end).map(take)).await
    }
}
