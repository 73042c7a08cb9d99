//! Clients that run one transaction after another in one session.
//!
//! Between two of them a lane is in a tree that has gone, or has yet to enter one. There it can
//! keep its session up, and do nothing else.

use std::rc::Rc;

use plait_model::{Denial, FsError, Profile, Refusal, Request, Tree, TreeId, TreeState};
use plait_netproto::ClientId;

use crate::header::Header;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

/// Partition 0 may tell of a tree before its decree has come here.
pub(crate) async fn await_decree(main: &Namespace, tree: TreeId) -> Result<(), Refusal> {
    let is_known = |header: Header| header.turn.0 >= tree.0;
    if is_known(main.rounds.header()) {
        return Ok(());
    }
    let step = async |txn: &mut Txn<'_>| {
        if is_known(txn.changes.header) { Ok(()) } else { Err(Setback::Wait) }
    };
    main.step(Actor::Server, step).await
}

pub(crate) async fn enter(main: &Namespace, client: ClientId, tree: TreeId) -> Result<(), Refusal> {
    await_decree(main, tree).await?;
    let mut sessions = main.sessions.borrow_mut();
    let session = sessions.get_mut(client).filter(|session| session.profile.is_lane);
    session.ok_or(FsError::Invalid)?.enter(tree);
    Ok(())
}

/// The tree in which a client's request is to be answered. `None` for a lane that has none.
pub(crate) fn tree_of(
    main: &Namespace,
    client: ClientId,
    profile: Profile,
) -> Result<Option<Rc<Namespace>>, Denial> {
    let is_private = |tree: Tree| tree.is_of(client) && tree.state <= TreeState::Ended;
    match profile.is_lane {
        true if !main.trees.get(profile.tree).is_some_and(is_private) => Ok(None),
        _ => main.of(profile.tree).map(Some),
    }
}

/// Whether a request has nothing to do with the lane's tree.
pub(crate) fn needs_no_tree(request: &Request) -> bool {
    matches!(
        request,
        Request::Poll
            | Request::CatchUp
            | Request::Standing
            | Request::Space { .. }
            | Request::Reclaim
            | Request::Detach
    )
}
