//! Warrants, which let a token's holder at the objects of one file on the nodes.
//!
//! Each is conditional on the partition's fencing token. A session that has had one therefore ends
//! only by eviction, which raises that token.

use std::time::Duration;

use plait_model::{Denial, FsError, Level, Refusal, Stripe, keys};
use plait_netproto::node::{Epoch, GroupId, ObjectId};
use plait_netproto::{Bearer, Expiry, Right, Terms, Warrant};

use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{access, writes};

/// For this long a file that has left a subtree can still be reached on the nodes. The hosts' clocks
/// have to agree to within it.
const WARRANT_TIME: Duration = Duration::from_secs(600);

/// The object's file has to be within the token's subtree.
pub(crate) async fn mint(
    namespace: &Namespace,
    bearer: &Bearer,
    object: ObjectId,
    right: Right,
    epoch: Epoch,
) -> Result<Box<Warrant>, Refusal> {
    let (client, pass) = (bearer.client, bearer.pass);
    namespace.groups.atlas().reach(epoch).await;
    let step = async |txn: &mut Txn<'_>| {
        let group = group_of(txn, object, right).await?;
        if !access::is_live(namespace, pass) {
            return Err(Setback::Wait);
        }
        let mut sessions = namespace.sessions.borrow_mut();
        let session = sessions.get_mut(client).filter(|session| !session.tenure.has_left);
        let session = session.ok_or(FsError::Evicted)?;
        (session.tenure.pass, session.tenure.is_warranted) = (Some(pass), true);
        session.tenure.may_write |= right == Right::Write;
        Ok((group, namespace.token.get()))
    };
    // The session cannot be evicted during a step, so its eviction will void this token.
    let (group, token) = namespace.step(Actor::Deferring(client), step).await?;
    let epoch_max = match right {
        Right::Read => Epoch::default(),
        // This fences the copies, which a writer has to see done and a token cannot do.
        Right::Write => namespace.groups.get(group).each(async |all| Ok(all[0].epoch)).await?,
    };
    let terms = Terms {
        token: pass.token,
        group,
        object,
        right,
        epoch_max,
        expires: Expiry::after(namespace.host.wall_clock(), WARRANT_TIME).min(pass.expires),
        condition: token.condition(namespace.partition),
    };
    Ok(Box::new(bearer.warrant(terms)))
}

/// Only a file's writer can write, and only where the server would reconcile after its death.
async fn group_of(txn: &mut Txn<'_>, object: ObjectId, right: Right) -> Result<GroupId, Setback> {
    let (namespace, (id, index, _)) = (txn.namespace, keys::parse_object(object));
    let file = txn.resident(id).await?.file()?;
    let Some(index) = index else {
        // A head changes only in one batch with its file's record.
        return match right {
            _ if object != file.head_object(id) => Err(FsError::Invalid.into()),
            Right::Read => Ok(namespace.groups.map().partition(namespace.partition).group),
            Right::Write => Err(Denial::NeedsKey.into()),
        };
    };
    if right == Right::Write {
        txn.clear_way(id, Level::Exclusive)?;
        if file.writer != writes::era_of(txn) || !file.active.contains(index) {
            return Err(FsError::Invalid.into());
        }
    }
    let stripe: Option<Stripe> = txn.read(keys::stripe(id, index)).await?;
    let stripe =
        stripe.filter(|stripe| stripe.object(id, index) == object).ok_or(FsError::NotFound)?;
    if right == Right::Write && namespace.must_clone(&file, &stripe) {
        return Err(FsError::Invalid.into());
    }
    Ok(stripe.group)
}
