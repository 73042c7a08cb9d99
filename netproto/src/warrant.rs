//! Warrants: what lets a token's holder at one object on a node, after Amoeba's capabilities.
//!
//! A namespace server knows which file an object belongs to, and a node does not. So the one
//! seals its decision with the cluster's key, and the other has only to check the seal.

use serde::{Deserialize, Serialize};

use crate::key::Proof;
use crate::node::{Condition, Epoch, GroupId, ObjectId};
use crate::{Expiry, Key, TokenId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Right {
    Read,
    /// Includes reading.
    Write,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    pub token: TokenId,
    pub group: GroupId,
    pub object: ObjectId,
    pub right: Right,
    /// For changes, which could otherwise pass any fence.
    pub epoch_max: Epoch,
    pub expires: Expiry,
    /// The warrant is void once this no longer holds in the group.
    pub condition: Condition,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Warrant {
    pub terms: Terms,
    seal: Proof,
}

impl Warrant {
    /// Nodes honour it only if `key` is the cluster's.
    pub fn seal(terms: Terms, key: &Key) -> Self {
        Self { seal: key.secret().prove(&[b"warrant", &encode(&terms)]), terms }
    }

    pub(crate) fn is_sealed_by(&self, key: &Key) -> bool {
        key.secret().accepts(&[b"warrant", &encode(&self.terms)], &self.seal)
    }
}

fn encode(terms: &Terms) -> Vec<u8> {
    postcard::to_stdvec(terms).expect("a vector takes any terms")
}
