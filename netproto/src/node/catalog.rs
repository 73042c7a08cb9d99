//! How a client that knows only a node's address finds its shards.

use std::net::SocketAddr;
use std::rc::Rc;

use plait_runtime::Host;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::NodeLink;
use crate::{ClientId, Endpoint, Key, Link, LinkError, Message, Patience, Route, Service};

/// The shards of one node. It is served at [`Catalog::ENDPOINT`], as the reply to an empty message.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Catalog(pub Vec<Endpoint>);

impl Catalog {
    pub const ENDPOINT: Endpoint = Endpoint { owner: Uuid::nil(), index: 0 };
}

impl Message for Catalog {}

impl Message for () {}

impl Service for Catalog {
    type Request = ();
    type Reply = Self;

    fn reply_bytes((): &()) -> usize {
        // 64 devices of 64 shards.
        96 << 10
    }

    async fn handle(&self, _: ClientId, (): ()) -> Self {
        self.clone()
    }
}

/// A link to each shard of the node at `address`, in order of device ID and shard number.
pub async fn discover(
    host: &Host,
    address: SocketAddr,
    key: &Key,
    patience: Patience,
) -> Result<Vec<Rc<NodeLink>>, LinkError> {
    let route = |endpoint| Route { address, endpoint };
    let Catalog(shards) =
        Link::new(host, route(Catalog::ENDPOINT), key.clone(), patience).call(()).await?;
    let link = |shard| Rc::new(Link::new(host, route(shard), key.clone(), patience));
    Ok(shards.into_iter().map(link).collect())
}
