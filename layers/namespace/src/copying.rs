//! Gives a private tree all that an imported snapshot has in its overlay, for the next archive to
//! be read over it. The objects are cloned, so the two share their blocks and nothing else.

use bytes::Bytes;
use futures_util::future::join_all;
use plait_model::keys::{self, Table};
use plait_model::{
    Birth, Body, Denial, FsError, Inode, Maker, Refusal, Stored, Stripe, StripeIndex, TreeId,
    decode, encode,
};
use plait_netproto::node::Op;
use plait_versions::history;

use crate::landing::Delivery;
use crate::objects;
use crate::server::Namespace;
use crate::summons::Response;
use crate::txn::Actor;

const STRETCH: u32 = 128;

/// Copies some records, and says where the rest begin.
pub(crate) async fn stretch(
    main: &Namespace,
    (source, target): (TreeId, TreeId),
    from: &Option<Bytes>,
) -> Result<Response, Refusal> {
    let base = main.trees.get(source).ok_or(Denial::Gone)?.base;
    let (first, end) = keys::starting_with(&keys::in_tree(source, &Bytes::new()));
    let page = main.records.group.scan(from.clone().unwrap_or(first), end, STRETCH).await?;
    let renew = |born: Birth| Birth { maker: Maker(target.0), ..born };
    let (mut delivery, mut clones) = (Delivery::default(), Vec::new());
    for (key, value) in &page {
        let (key, mut record) = (keys::split(key).1, history::uncover(value)?);
        let (id, part) = keys::parse(&key).ok_or(FsError::Invalid)?;
        match (Table::holding(&key), &mut record) {
            (Some(Table::Stripes), Some(record)) => {
                let (old, index) = (decode::<Stripe>(record)?, StripeIndex(part));
                if old.born.generation > base {
                    let new = Stripe { born: renew(old.born), ..old };
                    let (source, target) = (old.object(id, index), new.object(id, index));
                    clones.push((old.group, Op::Clone { source, target }));
                    *record = encode(&new);
                }
            }
            (Some(Table::Inodes), Some(record)) => {
                let mut stored = decode(record)?;
                if let Stored::Here { inode: Inode { body: Body::File(file), .. }, .. } =
                    &mut stored
                    && file.head.generation > base
                {
                    let source = file.head_object(id);
                    file.head = renew(file.head);
                    let clone = Op::Clone { source, target: file.head_object(id) };
                    delivery.ops.extend((file.head_blocks != 0).then_some(clone));
                    *record = encode(&stored);
                }
            }
            _ => {}
        }
        delivery.records.push((key, record));
    }
    // The records go first, so that if the import fails they lead to all that has been made.
    main.step(Actor::Server, async |txn| delivery.store(txn, target)).await?;
    let clones = clones.into_iter().map(|(group, op)| objects::insist(main, group, op));
    join_all(clones).await.into_iter().collect::<Result<(), _>>()?;
    let rest = page.get(STRETCH as usize - 1).map(|(last, _)| keys::after(last));
    Ok(Response { rest, ..Response::default() })
}
