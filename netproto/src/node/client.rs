//! The node's calls as methods.

use std::rc::Rc;

use bytes::Bytes;

use super::{
    Answer, BackPointer, Batch, Call, Epoch, Generation, GroupId, Intention, IntentionId, Item,
    NodeError, ObjectId, ObjectInfo, Outline, Reply, Request, Scanned, Scrubbed, Stability, Stamp,
    Survey, Surveyed, Usage, Verifier,
};
use crate::{Broken, Link, LinkError, Warrant};

/// A link to one shard.
pub type NodeLink = Link<Request, Reply>;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Node(#[from] NodeError),
    /// The call may or may not have taken effect.
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error("the node's answer does not fit the call")]
    Mismatch,
    /// The call may or may not have taken effect.
    #[error("no current copy of group {} can be reached", .0.0)]
    Unavailable(GroupId),
}

/// One group on one shard.
///
/// A call that a broken connection cuts short is sent again. So a batch that changes a key which
/// it also tests can report a failed condition after it has taken effect: read the key to tell.
#[derive(Clone)]
pub struct Group {
    pub link: Rc<NodeLink>,
    pub id: GroupId,
    pub epoch: Epoch,
    /// Sent with each call.
    pub warrants: Vec<Warrant>,
}

macro_rules! call {
    ($group:ident, $call:expr, $answer:path) => {
        match $group.call($call).await? {
            $answer(value) => Ok(value),
            _ => Err(CallError::Mismatch),
        }
    };
}

impl Group {
    pub fn new(link: Rc<NodeLink>, id: GroupId, epoch: Epoch) -> Self {
        Self { link, id, epoch, warrants: Vec::new() }
    }

    pub async fn get(&self, key: Bytes) -> Result<Option<Bytes>, CallError> {
        self.get_many(vec![key]).await?.pop().ok_or(CallError::Mismatch)
    }

    pub async fn get_many(&self, keys: Vec<Bytes>) -> Result<Vec<Option<Bytes>>, CallError> {
        call!(self, Call::Get { keys }, Answer::Values)
    }

    pub async fn scan(&self, from: Bytes, to: Bytes, limit: u32) -> Result<Scanned, CallError> {
        call!(self, Call::Scan { from, to, limit }, Answer::Scanned)
    }

    pub async fn batch(&self, batch: Batch) -> Result<Verifier, CallError> {
        call!(self, Call::Batch(batch), Answer::Done)
    }

    pub async fn intentions(
        &self,
        after: Option<IntentionId>,
        limit: u32,
    ) -> Result<Vec<Intention>, CallError> {
        call!(self, Call::Intentions { after, limit }, Answer::Intentions)
    }

    pub async fn back_pointers(
        &self,
        owner: ObjectId,
        after: Option<BackPointer>,
        limit: u32,
    ) -> Result<Vec<BackPointer>, CallError> {
        call!(self, Call::BackPointers { owner, after, limit }, Answer::BackPointers)
    }

    pub async fn write(
        &self,
        object: ObjectId,
        offset: u64,
        data: Bytes,
        generation: Generation,
        stability: Stability,
    ) -> Result<Verifier, CallError> {
        let (stamp, condition) = (Stamp::default(), None);
        self.change(Call::Write { object, offset, generation, stamp, stability, condition, data })
            .await
    }

    /// Any call that is answered with a verifier.
    pub async fn change(&self, call: Call) -> Result<Verifier, CallError> {
        call!(self, call, Answer::Done)
    }

    pub async fn commit(&self) -> Result<Verifier, CallError> {
        call!(self, Call::Commit, Answer::Done)
    }

    pub async fn read(
        &self,
        object: ObjectId,
        offset: u64,
        length: u32,
    ) -> Result<Bytes, CallError> {
        call!(self, Call::Read { object, offset, length }, Answer::Data)
    }

    pub async fn stat(&self, object: ObjectId) -> Result<Option<ObjectInfo>, CallError> {
        call!(self, Call::Stat { object }, Answer::Stat)
    }

    pub async fn objects(
        &self,
        after: Option<ObjectId>,
        limit: u32,
    ) -> Result<Vec<ObjectInfo>, CallError> {
        call!(self, Call::Objects { after, limit }, Answer::Objects)
    }

    pub async fn fence(&self) -> Result<Verifier, CallError> {
        call!(self, Call::Fence, Answer::Done)
    }

    pub async fn fenced(&self) -> Result<Epoch, CallError> {
        call!(self, Call::Fenced, Answer::Fenced)
    }

    pub async fn survey(&self, survey: Survey) -> Result<Surveyed, CallError> {
        call!(self, Call::Survey(survey), Answer::Surveyed)
    }

    pub async fn fetch(&self, items: Vec<Item>) -> Result<Vec<Option<Bytes>>, CallError> {
        call!(self, Call::Fetch { items }, Answer::Values)
    }

    pub async fn outline(&self, object: ObjectId) -> Result<Option<Outline>, CallError> {
        call!(self, Call::Outline { object }, Answer::Outline)
    }

    pub async fn touched(
        &self,
        ticket: Epoch,
        handout: u64,
        limit: u32,
    ) -> Result<Vec<Item>, CallError> {
        call!(self, Call::Touched { ticket, handout, limit }, Answer::Touched)
    }

    pub async fn usage(&self) -> Result<Usage, CallError> {
        call!(self, Call::Usage, Answer::Usage)
    }

    /// One step of a pass over the whole shard. Start with an empty cursor.
    pub async fn scrub(&self, cursor: Bytes) -> Result<Scrubbed, CallError> {
        call!(self, Call::Scrub { cursor }, Answer::Scrubbed)
    }

    async fn call(&self, call: Call) -> Result<Answer, CallError> {
        call.check_limits()?;
        let request =
            Request { group: self.id, epoch: self.epoch, call, warrants: self.warrants.clone() };
        let exchange =
            self.link.attempt(async |connection| match connection.call(request.clone()).await? {
                // The node is about to restart, which to us is one more broken connection.
                Err(NodeError::Stopped(_)) => Err(Broken),
                reply => Ok(reply),
            });
        Ok(exchange.await??)
    }
}
