//! Operations that span partitions.
//!
//! An errand's plan is logged before its first message, in the step that holds its name. From there
//! it runs by itself, and after a restart it runs again from the top, so recovery has no code of its
//! own. Its last step here settles the name and stores the caller's reply. What other partitions
//! have still to do after that becomes its new plan.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_lite::future::or;
use plait_model::{
    Changed, Denial, FsError, InodeId, NewNode, PartitionId, Place, Ticket, TransactionId, TreeId,
    TreeState,
};
use plait_netproto::ClientId;
use serde::{Deserialize, Serialize};

use crate::acts::{Act, Performed};
use crate::effects::Effect;
use crate::entries::{self, Settlement};
use crate::intention::{Intention, Topic};
use crate::migrate::{self, Phase};
use crate::rename::Rename;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{changes, gate, names};

/// A change that would start one more waits.
const RUNNING_MAX: usize = 256;
const BACK_OFF_MICROS_MAX: u64 = 20_000;

pub(crate) type Caller = (ClientId, Ticket);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Errand {
    pub id: TransactionId,
    pub tree: TreeId,
    pub caller: Option<Caller>,
    pub plan: Plan,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Plan {
    MakeDirectory(Place, NewNode, InodeId),
    Link(Place, InodeId),
    RemoveDirectory(Place),
    Rename(Rename),
    Migrate(InodeId, PartitionId, Phase),
    Finish(Vec<Act>),
}

/// How an errand ends for the name that it holds here.
pub(crate) struct Ending {
    pub settlement: Settlement,
    /// `None` if it has backed off, and the change is to be tried afresh.
    pub result: Option<Result<Changed, FsError>>,
}

impl Ending {
    pub(crate) fn unchanged(result: Option<Result<Changed, FsError>>) -> Self {
        Self { settlement: Settlement::Unchanged, result }
    }
}

#[derive(Default)]
pub(crate) struct Errands(RefCell<BTreeMap<TransactionId, Errand>>);

impl Errands {
    pub(crate) fn start(&self, namespace: &Namespace, errand: Errand) {
        self.0.borrow_mut().insert(errand.id, errand.clone());
        namespace.spawn(async move |namespace| {
            // A private tree is reaped with no wait for what is left to tidy in it.
            let outlived = async {
                namespace.trees.changed.until(|| namespace.state() == TreeState::Reaping).await;
                errand.close_lazily(namespace);
            };
            match errand.tree {
                TreeId::MAIN => errand.run(namespace).await,
                _ => or(outlived, Box::pin(errand.run(namespace))).await,
            }
        });
    }

    pub(crate) fn end(&self, namespace: &Namespace, errand: TransactionId) {
        self.0.borrow_mut().remove(&errand);
        namespace.rounds.note_progress();
    }
}

pub(crate) fn is_running(txn: &Txn<'_>, id: TransactionId) -> bool {
    let starts =
        |(_, effect): &(TreeId, Effect)| matches!(effect, Effect::Start(errand) if errand.id == id);
    txn.namespace.errands.0.borrow().contains_key(&id)
        || txn.pending(|changes| changes.effects.iter().any(starts).then_some(())).is_some()
}

/// Whether such an errand is under way in the step's tree.
fn is_any(txn: &Txn<'_>, is_such: impl Fn(&Errand) -> bool) -> bool {
    let is_such = |errand: &Errand| errand.tree == txn.namespace.tree && is_such(errand);
    let starts =
        |(_, effect): &(TreeId, Effect)| matches!(effect, Effect::Start(errand) if is_such(errand));
    txn.namespace.errands.0.borrow().values().any(is_such)
        || txn.pending(|changes| changes.effects.iter().any(starts).then_some(())).is_some()
}

/// Whether an unlink of such an inode and name has taken the name away, and has yet to hear from
/// the inode's partition.
pub(crate) fn is_unlinking(txn: &Txn<'_>, is_such: impl Fn(InodeId, &Place) -> bool) -> bool {
    let unlinks = |act: &Act| match act {
        Act::Unlink { inode, pointer: (_, place) } => is_such(*inode, place),
        _ => false,
    };
    is_any(txn, |errand| matches!(&errand.plan, Plan::Finish(acts) if acts.iter().any(unlinks)))
}

/// Waits until none is under way in the step's tree, and no restart would run one again.
pub(crate) fn require_none(txn: &mut Txn<'_>) -> Result<(), Setback> {
    let namespace = txn.namespace;
    if is_any(txn, |_| true) {
        return Err(Setback::Wait);
    }
    if namespace.rounds.lazy.borrow().iter().any(|&(tree, _)| tree == namespace.tree) {
        // For a batch that the closes can ride with.
        txn.header();
        return Err(Setback::Begun);
    }
    Ok(())
}

pub(crate) fn make_room(txn: &Txn<'_>) -> Result<(), Setback> {
    gate::admit_errand(txn)?;
    if txn.namespace.errands.0.borrow().len() < RUNNING_MAX { Ok(()) } else { Err(Setback::Wait) }
}

pub(crate) fn begin(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    plan: Plan,
) -> Result<TransactionId, FsError> {
    let errand = Errand { id: txn.new_transaction()?, tree: txn.namespace.tree, caller, plan };
    let id = errand.id;
    txn.push(Intention::Errand(errand.clone()).open());
    txn.then(Effect::Start(Box::new(errand)));
    Ok(id)
}

impl Errand {
    async fn run(&self, namespace: &Namespace) {
        let mut acts = Vec::new();
        let (place, ending) = match &self.plan {
            Plan::MakeDirectory(place, node, id) => {
                (place, names::bear_remote(namespace, self, place, node, *id).await)
            }
            Plan::Link(place, id) => (place, names::link_remote(namespace, self, place, *id).await),
            Plan::RemoveDirectory(place) => {
                (place, names::seal_remote(namespace, self, place).await)
            }
            Plan::Rename(rename) => (rename.first(), rename.run(namespace, self, &mut acts).await),
            Plan::Migrate(inode, to, phase) => {
                return migrate::run(namespace, self, *inode, *to, *phase).await;
            }
            Plan::Finish(acts) => return self.finish(namespace, acts).await,
        };
        let settle = async |txn: &mut Txn<'_>| {
            entries::settle(txn, place, self.id, &ending.settlement).await?;
            if ending.result.is_none() {
                // Still open, so that its caller waits while others get their chance.
                self.replan(txn, Plan::Finish(acts.clone()));
                return Ok(());
            }
            self.conclude(txn, ending.result.clone(), &acts).await
        };
        namespace.rounds.insist(namespace, self.actor(), settle).await;
        if ending.result.is_none() || !acts.is_empty() {
            self.perform_all(namespace, &acts).await;
            if ending.result.is_none() {
                namespace
                    .host
                    .sleep(Duration::from_micros(namespace.host.random_u64() % BACK_OFF_MICROS_MAX))
                    .await;
            }
            self.close_lazily(namespace);
        }
    }

    pub(crate) fn actor(&self) -> Actor {
        self.caller.map_or(Actor::Server, |(client, _)| Actor::ErrandOf(client))
    }

    pub(crate) async fn perform(
        &self,
        namespace: &Namespace,
        act: Act,
    ) -> Result<Performed, FsError> {
        namespace.peers.perform(namespace, self.actor(), &act).await
    }

    pub(crate) fn replan(&self, txn: &mut Txn<'_>, plan: Plan) {
        txn.push(Intention::Errand(Self { plan, ..*self }).open());
    }

    /// Stores the caller's reply, and closes the errand unless `acts` are left to do.
    pub(crate) async fn conclude(
        &self,
        txn: &mut Txn<'_>,
        result: Option<Result<Changed, FsError>>,
        acts: &[Act],
    ) -> Result<(), Setback> {
        if let Some(caller) = self.caller {
            changes::store_result(txn, caller, self.id, result).await?;
        }
        if acts.is_empty() {
            txn.push(Topic::Errand.close(self.id.0));
            txn.then(Effect::End(self.id));
        } else {
            self.replan(txn, Plan::Finish(acts.to_vec()));
        }
        Ok(())
    }

    pub(crate) async fn finish(&self, namespace: &Namespace, acts: &[Act]) {
        self.perform_all(namespace, acts).await;
        self.close_lazily(namespace);
    }

    pub(crate) async fn perform_all(&self, namespace: &Namespace, acts: &[Act]) {
        for act in acts {
            match namespace.peers.perform(namespace, self.actor(), act).await {
                // If the inode is gone, the act was done before a restart.
                Ok(_) | Err(FsError::Stale | FsError::Denied(Denial::Gone)) => {}
                Err(error) => tracing::error!(%error, ?act, "an act was refused; run `plait fsck`"),
            }
        }
    }

    /// Nobody waits for the close: at worst the acts are done again.
    fn close_lazily(&self, namespace: &Namespace) {
        namespace.rounds.lazy.borrow_mut().push((self.tree, Topic::Errand.close(self.id.0)));
        namespace.errands.end(namespace, self.id);
    }
}
