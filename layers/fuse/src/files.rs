//! The requests about open files.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_client::{
    AttributeChanges, Attributes, Client, File, FsError, InodeId, Kind, LockClass, LockOwner,
    NewKind, Place, Position, Sought,
};
use slab::Slab;

use crate::acls::CachedAcls;
use crate::translate::{Errno, bytes_of, entry};
use crate::{abi, privileges, tree};

/// The reply has 32 bits for its count.
const COPY_BYTES_MAX: u64 = 1 << 30;

pub(crate) struct Files {
    client: Client,
    /// Indexed by the handles that the kernel holds.
    open: RefCell<Slab<Rc<Open>>>,
    /// Whether the kernel can map a file that bypasses its cache.
    pub can_map_direct: Cell<bool>,
}

pub(crate) struct Open {
    pub file: File,
    /// Who may have locks that end with this handle. A process's end earlier, at any `close`.
    pub lockers: RefCell<BTreeSet<(LockOwner, LockClass)>>,
}

impl Files {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, open: RefCell::default(), can_map_direct: Cell::new(false) }
    }

    pub(crate) fn get(&self, handle: u64) -> Result<Rc<Open>, Errno> {
        self.open.borrow().get(handle as usize).cloned().ok_or(Errno(libc::EBADF))
    }

    pub(crate) async fn open(&self, id: InodeId, request: abi::OpenIn) -> Result<Bytes, FsError> {
        if request.flags & libc::O_ACCMODE != libc::O_RDONLY {
            self.client.may_change()?;
        }
        Ok(self.open_reply(self.client.open(id).await?, request.flags))
    }

    fn open_reply(&self, file: File, flags: i32) -> Bytes {
        // Through its cache the kernel splits a write at a page, and another mount could get between.
        // And in a transaction it reads no page ahead, which would make each a request of its own.
        let is_shared =
            flags & libc::O_APPEND != 0 || file.is_contended() || self.client.traces_reads();
        // Not for every writer, though it is faster: a store to a mapped page could undo the write.
        let is_direct =
            is_shared && (self.can_map_direct.get() || flags & libc::O_ACCMODE == libc::O_WRONLY);
        // A call that waits for another site must not hold pages that its outcome makes stale.
        let is_direct = is_direct || file.needs_owner(flags & libc::O_ACCMODE != libc::O_RDONLY);
        let open_flags = if is_direct { abi::OPEN_DIRECT } else { 0 }
            | if file.keeps_pages() { abi::OPEN_KEEP_CACHE } else { 0 };
        let handle =
            self.open.borrow_mut().insert(Rc::new(Open { file, lockers: RefCell::default() }))
                as u64;
        bytes_of(abi::OpenOut { handle, open_flags, padding: 0 })
    }

    pub(crate) async fn create(
        &self,
        acls: &CachedAcls,
        header: &abi::InHeader,
        request: abi::CreateIn,
        place: Place,
    ) -> Result<Bytes, FsError> {
        let (client, node) =
            (&self.client, tree::new_node(header, NewKind::File, request.mode, request.umask));
        let (file, attributes) = loop {
            match client.create(place.clone(), node.clone()).await {
                Err(FsError::Exists) if request.flags & libc::O_EXCL == 0 => {
                    if let Some(opened) =
                        self.open_existing(header.uid, request.flags, &place).await?
                    {
                        break opened;
                    }
                }
                made => {
                    let made = made?;
                    break (client.open(made.id).await?, made);
                }
            }
        };
        let attributes = tree::refreshed(client, attributes).await;
        Ok([
            bytes_of(entry(client, acls, &place, Some(attributes))),
            self.open_reply(file, request.flags),
        ]
        .concat()
        .into())
    }

    /// Another client has made the name since the kernel looked, and the kernel checks no access to
    /// a file that it takes to be new. Unless that is plain, it is sent to look again, which it does
    /// only once. `None` if the name has gone again.
    async fn open_existing(
        &self,
        user: u32,
        flags: i32,
        place: &Place,
    ) -> Result<Option<(File, Attributes)>, FsError> {
        let open = async {
            let found = self.client.lookup(place.clone()).await?;
            let is_own = found.owner.user == user && found.mode.bits() & 0o6600 == 0o600;
            let is_plain = found.kind == Kind::File && (user == 0 || is_own);
            Ok(if is_plain { Some((self.client.open(found.id).await?, found)) } else { None })
        };
        match open.await {
            Ok(None) => Err(FsError::Stale),
            Ok(Some((file, _))) if flags & libc::O_TRUNC != 0 => {
                let emptied = file
                    .set_attributes(AttributeChanges { size: Some(0), ..Default::default() })
                    .await?;
                Ok(Some((file, emptied)))
            }
            Err(FsError::NotFound | FsError::Stale) => Ok(None),
            outcome => outcome,
        }
    }

    pub(crate) async fn write(
        &self,
        header: &abi::InHeader,
        request: abi::TransferIn,
        data: Bytes,
    ) -> Result<Bytes, Errno> {
        let file = &self.get(request.handle)?.file;
        let is_of_pages = request.transfer_flags & abi::WRITE_FROM_CACHE != 0;
        let flags = if is_of_pages { 0 } else { request.flags.cast_signed() };
        let position = match flags & libc::O_APPEND {
            0 if is_of_pages => Position::Pages(request.offset),
            0 => Position::At(request.offset),
            // The kernel's idea of where the file ends may be out of date.
            _ => Position::End,
        };
        // The kernel clears setuid itself, but only if it knows of it. Cached pages come from root.
        let unprivileged = header.uid != 0 || request.transfer_flags & abi::WRITE_UNPRIVILEGED != 0;
        file.write(position, data, unprivileged).await?;
        if flags & libc::O_DSYNC != 0 {
            file.sync().await?;
        }
        Ok(bytes_of(abi::WriteOut { size: request.size, padding: 0 }))
    }

    /// For each `close`.
    pub(crate) async fn flush(&self, request: abi::FlushIn) -> Result<Bytes, Errno> {
        let (open, owner) = (self.get(request.handle)?, LockOwner(request.lock_owner));
        open.file.unlock_all(owner, LockClass::Range).await?;
        open.lockers.borrow_mut().remove(&(owner, LockClass::Range));
        // If this is the last `close`, the kernel says so only after it has returned.
        let locker = open.lockers.borrow().clone();
        try_join_all(
            locker.into_iter().map(|(owner, class)| open.file.announce_unlock(owner, class)),
        )
        .await?;
        Ok(open.file.check().map(|()| Bytes::new())?)
    }

    /// If a call still uses the file, it is closed when that drops it.
    pub(crate) async fn release(&self, handle: u64) -> Result<Bytes, Errno> {
        let open = self.open.borrow_mut().try_remove(handle as usize).ok_or(Errno(libc::EBADF))?;
        try_join_all(
            open.lockers
                .take()
                .into_iter()
                .map(|(owner, class)| open.file.unlock_all(owner, class)),
        )
        .await?;
        Ok(Bytes::new())
    }

    pub(crate) async fn allocate(
        &self,
        header: &abi::InHeader,
        request: abi::FallocateIn,
    ) -> Result<Bytes, Errno> {
        let (file, end) =
            (&self.get(request.handle)?.file, request.offset.saturating_add(request.length));
        privileges::before_edit(&self.client, header, file.id()).await?;
        match request.mode & !libc::FALLOC_FL_KEEP_SIZE {
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => {
                file.punch(request.offset..end).await?
            }
            // Every write takes fresh blocks, so none can be set aside. But there should be enough.
            0 => {
                let allocated = self.client.attributes(file.id()).await?.allocated_bytes;
                if request.length > allocated + self.client.usage().await?.free_bytes {
                    return Err(Errno(libc::ENOSPC));
                }
            }
            _ => return Err(Errno(libc::EOPNOTSUPP)),
        }
        if request.mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            file.extend_to(end).await?;
        }
        Ok(Bytes::new())
    }

    pub(crate) async fn seek(&self, request: abi::LseekIn) -> Result<Bytes, Errno> {
        let sought = match request.whence {
            libc::SEEK_DATA => Sought::Data,
            libc::SEEK_HOLE => Sought::Hole,
            _ => return Err(Errno(libc::EINVAL)),
        };
        Ok(bytes_of(self.get(request.handle)?.file.seek(request.offset, sought).await?))
    }

    pub(crate) async fn copy(
        &self,
        header: &abi::InHeader,
        request: abi::CopyIn,
    ) -> Result<Bytes, Errno> {
        let (source, target) = (self.get(request.source)?, self.get(request.target)?);
        privileges::before_edit(&self.client, header, target.file.id()).await?;
        let length = request.length.min(COPY_BYTES_MAX);
        let copied = target.file.copy_from(&source.file, request.from, request.to, length).await?;
        Ok(bytes_of(abi::WriteOut { size: copied as u32, padding: 0 }))
    }
}
