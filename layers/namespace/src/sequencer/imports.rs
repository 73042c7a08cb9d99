//! An archive is read into a private tree by its client, like any other changes, and that tree is
//! then given a name. So until then there is nothing to see, and nothing to undo.

use plait_model::{
    Body, Denial, FsError, Inode, InodeId, Outcome, Owner, PathLocks, SnapshotId, Stored, Tenant,
    Tree, TreeError, TreeId, TreeKind, TreeName, TreeState, encode, keys,
};
use plait_netproto::ClientId;
use plait_versions::View;

use super::{Council, transactions};
use crate::landing::Delivery;
use crate::summons::{Decree, Summons};

pub(super) async fn begin(
    council: &Council<'_>,
    client: ClientId,
    source: SnapshotId,
    base: Option<TreeId>,
) -> Result<Outcome, FsError> {
    let is_snapshot = |tree: &Tree| tree.is_listed() && tree.kind() == Some(TreeKind::Snapshot);
    let find = |id| council.main.trees.get(id).filter(is_snapshot).ok_or(Denial::Gone);
    let base = base.map(find).transpose()?;
    if council.main.trees.room_for_private() == 0 {
        return Err(TreeError::TooManyTransactions.into());
    }
    let tree = Tree {
        tenant: Some(Tenant { client, locks: PathLocks::default() }),
        source: Some(source),
        created: source.created,
        ..council.new_tree(None, base.as_ref().map_or(View::NOTHING, |base| base.base))
    };
    transactions::spend_trees_of(council, client);
    council.decree(Decree { trees: vec![tree.clone()], ..council.draft() }, None).await;
    let filled = match base {
        None => plant_root(council, &tree).await,
        Some(base) if base.has_overlay() => council.copy(base.id, tree.id).await,
        Some(_) => Ok(()),
    };
    if filled.is_err() {
        council.set_state(&tree, TreeState::Ended, None).await;
    }
    filled.map(|()| Outcome::Made(tree))
}

async fn plant_root(council: &Council<'_>, tree: &Tree) -> Result<(), FsError> {
    let (root, owner) = (InodeId::ROOT, Owner { user: 0, group: 0 });
    let inode = Inode::new(Body::directory_in(root), 0o755.into(), owner, tree.created);
    let record = encode(&Stored::Here { inode, extra_parts: 0 });
    let delivery = Delivery { records: vec![(keys::inode(root), Some(record))], ops: Vec::new() };
    council.ask(root.birthplace(), &Summons::Stage(tree.id, delivery)).await.map(drop)
}

pub(super) async fn publish(
    council: &Council<'_>,
    client: ClientId,
    tree: TreeId,
    name: TreeName,
) -> Result<Outcome, FsError> {
    let is_import =
        |tree: &Tree| tree.is_of(client) && tree.state == TreeState::Open && tree.source.is_some();
    let tree = council.main.trees.get(tree).filter(is_import).ok_or(TreeError::Aborted)?;
    council.await_rest(tree.id).await?;
    let tree = Tree { name: Some(name), tenant: None, ..tree };
    let outcome = Outcome::Made(tree.clone());
    council.decree(Decree { trees: vec![tree], ..council.draft() }, Some(&outcome)).await;
    Ok(outcome)
}
