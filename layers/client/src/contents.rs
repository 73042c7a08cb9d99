//! Reading and writing one file's bytes, for all of a client's handles to it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};

use async_lock::RwLock;
use bytes::{Bytes, BytesMut};
use futures_util::future::{join_all, try_join_all};
use hashlink::LruCache;
use plait_cluster::Groups;
use plait_model::{
    AttributeChanges, Attributes, Change, FILE_BYTES_MAX, FsError, HEAD_BYTES, InodeId, Piece,
    Request, Stripe, StripeIndex, View, keys,
};
use plait_netproto::node::{CallError, GroupId, NodeError, Stability};

use crate::session::{Session, expect_answer};

/// The most that one read returns or one write takes.
pub(crate) const TRANSFER_BYTES_MAX: usize = 64 << 20;
/// How much of one file's block map is kept.
const STRIPES_CACHED_MAX: usize = 1024;

/// What the files of one client have in common.
pub(crate) struct Shared {
    pub session: Rc<Session>,
    pub groups: Groups,
    /// Where heads are.
    pub home: GroupId,
    pub view: View,
    pub in_use: RefCell<BTreeMap<InodeId, Weak<Contents>>>,
    /// Files whose stripes may hold a write of ours that was never published.
    pub unpublished: RefCell<BTreeSet<InodeId>>,
}

pub(crate) struct Contents {
    pub shared: Rc<Shared>,
    pub inode: InodeId,
    pub handles: Cell<usize>,
    /// Reads share it. A write or a truncation has it alone.
    turn: RwLock<()>,
    /// The file is taken to be at least this long. A read past it asks the server.
    size: Cell<u64>,
    /// Whether the server may have us down as the file's writer.
    writing: Cell<bool>,
    stripes: RefCell<LruCache<StripeIndex, Mapping>>,
}

#[derive(Clone, Copy)]
struct Mapping {
    stripe: Stripe,
    writable: bool,
}

impl Contents {
    pub(crate) fn of(shared: &Rc<Shared>, inode: InodeId) -> Rc<Self> {
        let mut in_use = shared.in_use.borrow_mut();
        in_use.get(&inode).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (handles, turn, size, writing) = Default::default();
            let stripes = RefCell::new(LruCache::new(STRIPES_CACHED_MAX));
            let contents = Rc::new(Self {
                shared: Rc::clone(shared),
                inode,
                handles,
                turn,
                size,
                writing,
                stripes,
            });
            in_use.insert(inode, Rc::downgrade(&contents));
            contents
        })
    }

    /// Takes in a size that the server has reported. A larger one waits for a read to need it.
    pub(crate) fn note_size(&self, size: u64) {
        self.size.update(|known| known.min(size));
    }

    pub(crate) async fn read(&self, offset: u64, length: usize) -> Result<Bytes, FsError> {
        let _turn = self.turn.read().await;
        let end = offset.saturating_add(length.min(TRANSFER_BYTES_MAX) as u64);
        let end = if end <= self.size.get() { end } else { end.min(self.refresh_size().await?) };
        let pieces = Piece::split(offset..end).map(|piece| self.read_piece(piece));
        let parts = try_join_all(pieces).await?;
        Ok(if let [only] = &parts[..] { only.clone() } else { parts.concat().into() })
    }

    async fn refresh_size(&self) -> Result<u64, FsError> {
        let attributes = expect_answer!(
            self.shared.session.call(Request::Attributes(self.inode)).await?,
            Attributes
        )?;
        self.size.set(attributes.size);
        Ok(attributes.size)
    }

    async fn read_piece(&self, piece: Piece) -> Result<Bytes, FsError> {
        let (group, object) = match piece.stripe {
            None => (self.shared.home, keys::object(self.inode, None, self.shared.view)),
            Some(index) => match self.find_stripe(index).await? {
                Some(stripe) => (stripe.group, stripe.object(self.inode, index)),
                None => return Ok(BytesMut::zeroed(piece.length()).freeze()),
            },
        };
        let data = match self
            .shared
            .groups
            .get(group)?
            .read(object, piece.object_offset(), piece.length() as u32)
            .await
        {
            // A hole, provided that the file itself is still there.
            Err(CallError::Node(NodeError::NoSuchObject)) => {
                self.refresh_size().await.map(|_| Bytes::new())?
            }
            data => data?,
        };
        if data.len() == piece.length() {
            return Ok(data);
        }
        let mut padded = BytesMut::from(&data[..]);
        padded.resize(piece.length(), 0);
        Ok(padded.freeze())
    }

    async fn find_stripe(&self, index: StripeIndex) -> Result<Option<Stripe>, FsError> {
        if let Some(mapping) = self.stripes.borrow_mut().get(&index) {
            return Ok(Some(mapping.stripe));
        }
        let stripe = expect_answer!(
            self.shared.session.call(Request::Stripe(self.inode, index)).await?,
            Stripe
        )?;
        if let Some(stripe) = stripe {
            self.stripes.borrow_mut().insert(index, Mapping { stripe, writable: false });
        }
        Ok(stripe)
    }

    pub(crate) async fn write(&self, offset: u64, data: Bytes) -> Result<(), FsError> {
        match offset.checked_add(data.len() as u64) {
            _ if data.is_empty() => return Ok(()),
            _ if data.len() > TRANSFER_BYTES_MAX => return Err(FsError::Invalid),
            Some(..=FILE_BYTES_MAX) => {}
            _ => return Err(FsError::TooLarge),
        }
        let _turn = self.turn.write().await;
        match self.write_and_publish(offset, &data).await {
            Err(FsError::NotWriter) => self.write_and_publish(offset, &data).await,
            outcome => outcome,
        }
    }

    async fn write_and_publish(&self, offset: u64, data: &Bytes) -> Result<(), FsError> {
        let (inode, end) = (self.inode, offset + data.len() as u64);
        if end > HEAD_BYTES {
            self.disown_unpublished().await?;
            self.shared.unpublished.borrow_mut().insert(inode);
            let writes = Piece::split(offset..end).filter_map(|piece| {
                let part = data
                    .slice((piece.file_bytes.start - offset) as usize..)
                    .slice(..piece.length());
                Some(self.write_stripe(piece.stripe?, piece.object_offset(), part))
            });
            // Even after a failure each is waited for, so that none lands after the trim.
            join_all(writes).await.into_iter().collect::<Result<(), _>>()?;
        }
        let head = data.slice(..end.min(HEAD_BYTES).saturating_sub(offset) as usize);
        let published =
            self.shared.session.change(Change::Write { inode, offset, end, head }).await?;
        self.size.set(expect_answer!(published, Attributes)?.size);
        if end > HEAD_BYTES {
            self.shared.unpublished.borrow_mut().remove(&inode);
        }
        Ok(())
    }

    async fn write_stripe(
        &self,
        index: StripeIndex,
        offset: u64,
        data: Bytes,
    ) -> Result<(), FsError> {
        let Shared { session, groups, view, .. } = &*self.shared;
        let cached = self
            .stripes
            .borrow_mut()
            .get(&index)
            .filter(|mapping| mapping.writable)
            .map(|mapping| mapping.stripe);
        let stripe = match cached {
            Some(stripe) => stripe,
            None => {
                self.writing.set(true);
                let mapped = expect_answer!(
                    session.change(Change::MapStripe(self.inode, index)).await?,
                    Stripe
                )?;
                let stripe = mapped.ok_or_else(crate::session::mismatch)?;
                self.stripes.borrow_mut().insert(index, Mapping { stripe, writable: true });
                stripe
            }
        };
        let (group, object) = (groups.get(stripe.group)?, stripe.object(self.inode, index));
        let write = async || {
            Ok(group
                .write(object, offset, data.clone(), view.generation, Stability::Stable)
                .await?)
        };
        session.with_room(write).await.map(drop)
    }

    /// Changes attributes, among them the size.
    pub(crate) async fn resize(&self, changes: AttributeChanges) -> Result<Attributes, FsError> {
        let _turn = self.turn.write().await;
        self.disown_unpublished().await?;
        self.stripes.borrow_mut().clear();
        self.size.set(0);
        expect_answer!(
            self.shared.session.change(Change::SetAttributes(self.inode, changes)).await?,
            Attributes
        )
    }

    /// Lets other clients write the file, if no handle of ours is left.
    pub(crate) async fn stop_writing(&self) -> Result<(), FsError> {
        let _turn = self.turn.write().await;
        if self.handles.get() == 0 && self.writing.get() { self.end_write().await } else { Ok(()) }
    }

    /// Has the remains of a failed write trimmed, so that the file cannot grow over them.
    async fn disown_unpublished(&self) -> Result<(), FsError> {
        if self.shared.unpublished.borrow().contains(&self.inode) {
            self.end_write().await
        } else {
            Ok(())
        }
    }

    async fn end_write(&self) -> Result<(), FsError> {
        let (inode, unpublished) = (self.inode, &self.shared.unpublished);
        let complete = !unpublished.borrow().contains(&inode);
        self.stripes.borrow_mut().clear();
        self.shared.session.change(Change::EndWrite { inode, complete }).await?;
        unpublished.borrow_mut().remove(&inode);
        self.writing.set(false);
        Ok(())
    }
}

impl Drop for Contents {
    fn drop(&mut self) {
        self.shared.in_use.borrow_mut().remove(&self.inode);
    }
}
