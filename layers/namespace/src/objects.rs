//! Heads and stripes that a sealed generation shares: cloning them before a change, and leaving
//! them to the [reaper](crate::reaper) in place of removing them.

use futures_channel::oneshot;
use plait_model::{
    Birth, FileState, FsError, InodeId, Level, Maker, News, Refusal, Stripe, StripeIndex, TreeId,
    keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::{
    Batch, CallError, Generation, GroupId, NodeError, ObjectId, Op, Purpose,
};
use plait_runtime::Pending;
use plait_versions::history;

use crate::effects::Effect;
use crate::fence;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

/// When an object that no generation has is said to have come and gone.
pub(crate) const NEVER: Generation = Generation(0);

/// Changes an object in a group of stripes, unless this server has been replaced. A stripe that
/// has been mapped may have no object, and then neither has its clone.
pub(crate) async fn change(
    namespace: &Namespace,
    group: GroupId,
    op: Op,
    purpose: Purpose,
) -> Result<(), Refusal> {
    let group = namespace.groups.get(group);
    if group.is_abandoned() {
        return Ok(());
    }
    let batch = Batch {
        conditions: vec![namespace.token.get().condition(namespace.partition)],
        ops: vec![op],
        generation: namespace.mark().generation,
        purpose,
        ..Batch::default()
    };
    match group.batch(batch).await {
        Err(CallError::Node(NodeError::NoSuchObject)) => Ok(()),
        outcome => outcome.map_err(fence::refusal),
    }
}

/// As [`change`], for an object that no client can see yet. It waits out a fencing token's raise.
pub(crate) async fn insist(namespace: &Namespace, group: GroupId, op: Op) -> Result<(), FsError> {
    loop {
        match change(namespace, group, op.clone(), Purpose::Growth).await {
            Ok(()) => return Ok(()),
            Err(Refusal::Failed(error)) => return Err(error),
            Err(_) => namespace.host.sleep(fence::RAISE_PAUSE).await,
        }
    }
}

/// For an object that the step's tree has no more use for.
pub(crate) fn retire(txn: &mut Txn<'_>, object: ObjectId, group: GroupId, born: Birth) {
    let namespace = txn.namespace;
    let (born, until) = match (namespace.is_shared(born), namespace.tree) {
        (true, TreeId::MAIN) => (born.generation, namespace.mark().generation),
        (true, _) => return,
        (false, _) => {
            txn.then(Effect::Reap);
            (NEVER, NEVER)
        }
    };
    let key = history::retired(object);
    txn.put(history::ended(&key, until), &born);
    txn.put(key, &group);
}

pub(crate) fn drop_head(txn: &mut Txn<'_>, id: InodeId, file: &FileState) {
    if txn.namespace.is_shared(file.head) {
        retire(txn, file.head_object(id), txn.namespace.records.group.id(), file.head);
    } else {
        txn.push(Op::Remove { object: file.head_object(id) });
    }
}

/// A head that may be changed. With `contents`, it has the bytes that it had in that state.
pub(crate) fn own_head(
    txn: &mut Txn<'_>,
    id: InodeId,
    file: &mut FileState,
    contents: Option<&FileState>,
) -> Result<ObjectId, FsError> {
    if txn.namespace.is_shared(file.head) {
        let source = file.head_object(id);
        drop_head(txn, id, file);
        file.head = new_birth(txn)?;
        if contents.is_some_and(|before| before.head_blocks != 0) {
            txn.push(Op::Clone { source, target: file.head_object(id) });
        }
        if let Some(client) = txn.actor.client() {
            txn.then(Effect::Tell(client, News::Head(id, file.head)));
        }
    }
    Ok(file.head_object(id))
}

fn new_birth(txn: &mut Txn<'_>) -> Result<Birth, FsError> {
    Ok(Birth {
        generation: txn.namespace.mark().generation,
        maker: Maker(txn.new_transaction()?.0),
    })
}

/// Puts a clone in the place of a shared stripe, for its writer or else for a trim. It does nothing
/// if that is no longer called for, so the caller has to look again.
pub(crate) fn unshare(
    namespace: &Namespace,
    stripe: (InodeId, StripeIndex, Stripe),
    writer: Option<ClientId>,
) -> Pending<'_, Result<(), Refusal>> {
    // It goes on if its caller gives up, so that no clone is made after the reaper has passed.
    let (caller, outcome) = oneshot::channel();
    namespace.spawn(async move |namespace| {
        drop(caller.send(clone_and_swap(namespace, stripe, writer).await))
    });
    Box::pin(async { outcome.await.unwrap_or(Err(Refusal::Again)) })
}

/// The clone is retired before it is made, so that after any failure the reaper finds it.
async fn clone_and_swap(
    namespace: &Namespace,
    (id, index, old): (InodeId, StripeIndex, Stripe),
    writer: Option<ClientId>,
) -> Result<(), Refusal> {
    let source = old.object(id, index);
    let _spared = namespace.reaper.spare(id, index);
    let announce = async |txn: &mut Txn<'_>| {
        let born = new_birth(txn)?;
        txn.count_as(Purpose::Upkeep);
        retire(txn, keys::object(id, Some(index), born), old.group, born);
        let file = txn.peek(id).await?.and_then(|inode| inode.file().ok());
        Ok((born, file.map(|file| namespace.stirred(&file))))
    };
    let (born, stirred) = namespace.step(Actor::Server, announce).await?;
    let target = keys::object(id, Some(index), born);
    change(namespace, old.group, Op::Clone { source, target }, Purpose::Upkeep).await?;
    let swap = async |txn: &mut Txn<'_>| -> Result<(), Setback> {
        let stripe = txn.read::<Stripe>(keys::stripe(id, index)).await?;
        let (Some(stripe), Some(mut inode)) = (stripe, txn.peek(id).await?) else { return Ok(()) };
        // Pins before that moment only ever go, so the source has been left alone throughout.
        let is_called_for = stripe.born == old.born
            && stirred == Some(namespace.stirred(&inode.file()?))
            && namespace.must_clone(&inode.file()?, &old)
            && inode.file()?.trimming == writer.is_none()
            && writer.is_none_or(|writer| {
                namespace.leases.borrow().level(id, writer) == Level::Exclusive
            });
        if is_called_for {
            txn.put(keys::stripe(id, index), &Stripe { born, ..stripe });
            txn.delete(history::ended(&history::retired(target), NEVER));
            txn.delete(history::retired(target));
            retire(txn, source, old.group, old.born);
            // A merge that has read the old block map has to notice.
            txn.note_edit(&mut inode);
            txn.store_inode(id, &inode).await?;
        }
        Ok(())
    };
    namespace.step(Actor::Server, swap).await
}
