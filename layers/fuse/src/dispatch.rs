//! Answers each FUSE request with a call of the client.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use plait_client::{
    Attributes, Client, Cookie, File, FsError, InodeId, Kind, NewKind, NewNode, Owner, RenameMode,
};
use slab::Slab;

use crate::abi::{self, feature, opcode};
use crate::translate::{self, Arguments, Errno, attr_reply, bytes_of};

pub(crate) const WRITE_BYTES_MAX: usize = 1 << 20;
/// Reads ahead and other requests that no program is blocked on.
pub(crate) const BACKGROUND_MAX: u16 = 64;
/// What an entry with a short name takes in a listing.
const DIRENT_BYTES: u32 = 32;

pub(crate) struct Dispatcher {
    client: Client,
    /// Indexed by the handles that the kernel holds.
    files: RefCell<Slab<Rc<File>>>,
}

impl Dispatcher {
    pub(crate) fn new(client: Client) -> Self {
        Self { client, files: RefCell::default() }
    }

    pub(crate) async fn answer(
        &self,
        header: &abi::InHeader,
        mut arguments: Arguments,
    ) -> Result<Bytes, Errno> {
        let (client, node) = (&self.client, InodeId(header.node));
        let owner = Owner { user: header.uid, group: header.gid };
        let create = async |place, kind, mode: u32| {
            client
                .create(place, NewNode { kind, mode: mode.into(), owner })
                .await
                .map(|found| self.entry_reply(found))
        };
        let nothing = |()| Bytes::new();
        let reply = match header.opcode {
            opcode::INIT => return init(arguments.next()?),
            opcode::STATFS => client.usage().await.map(translate::statfs_reply),
            opcode::LOOKUP => {
                client.lookup(arguments.place(node)?).await.map(|found| self.entry_reply(found))
            }
            opcode::GETATTR => client.attributes(node).await.map(attr_reply),
            opcode::SETATTR => client
                .set_attributes(node, translate::changes(&arguments.next()?))
                .await
                .map(attr_reply),
            opcode::READLINK => client.read_link(node).await,
            opcode::SYMLINK => {
                create(arguments.place(node)?, NewKind::Symlink(arguments.string()?), 0o777).await
            }
            opcode::MKNOD => {
                let mknod: abi::MknodIn = arguments.next()?;
                create(arguments.place(node)?, translate::new_kind(&mknod)?, mknod.mode).await
            }
            opcode::MKDIR => {
                let mkdir: abi::MkdirIn = arguments.next()?;
                create(arguments.place(node)?, NewKind::Directory, mkdir.mode).await
            }
            opcode::LINK => client
                .link(InodeId(arguments.next()?), arguments.place(node)?)
                .await
                .map(|found| self.entry_reply(found)),
            opcode::UNLINK => client.unlink(arguments.place(node)?).await.map(nothing),
            opcode::RMDIR => client.remove_directory(arguments.place(node)?).await.map(nothing),
            opcode::RENAME => {
                return self
                    .rename(
                        node,
                        abi::Rename2In { new_parent: arguments.next()?, ..Default::default() },
                        arguments,
                    )
                    .await;
            }
            opcode::RENAME2 => return self.rename(node, arguments.next()?, arguments).await,
            opcode::CREATE => return self.create_file(node, owner, arguments).await,
            opcode::OPEN => client.open(node).await.map(|file| self.open_reply(file)),
            opcode::READ => {
                let read: abi::TransferIn = arguments.next()?;
                self.file(read.handle)?.read_at(read.offset, read.size as usize).await
            }
            opcode::WRITE => {
                let write: abi::TransferIn = arguments.next()?;
                let written = bytes_of(abi::WriteOut { size: write.size, padding: 0 });
                self.file(write.handle)?.write_at(write.offset, arguments.0).await.map(|()| written)
            }
            opcode::RELEASE => self.release(arguments.next()?).await.map(nothing),
            opcode::OPENDIR => Ok(bytes_of(abi::OpenOut::default())),
            opcode::READDIR => self.list(node, arguments.next()?).await,
            // Every change was durable before it was answered, so a sync has nothing to wait for.
            opcode::FSYNC | opcode::FSYNCDIR | opcode::RELEASEDIR | opcode::DESTROY => {
                Ok(Bytes::new())
            }
            _ => return Err(Errno(libc::ENOSYS)),
        };
        Ok(reply?)
    }

    /// Takes in a request that has no reply. False if it is not one of those.
    pub(crate) fn note(&self, header: &abi::InHeader, arguments: &mut Arguments) -> bool {
        match header.opcode {
            opcode::FORGET => {
                self.client.forget(InodeId(header.node), arguments.next().unwrap_or(0))
            }
            opcode::BATCH_FORGET => {
                let count = arguments.next::<abi::BatchForgetIn>().map_or(0, |batch| batch.count);
                for one in (0..count).map_while(|_| arguments.next::<abi::ForgetOne>().ok()) {
                    self.client.forget(InodeId(one.node), one.lookups);
                }
            }
            // An interrupted call runs on to its end, as one on a local disk does.
            opcode::INTERRUPT => {}
            _ => return false,
        }
        true
    }

    /// The kernel may use the inode from now until it forgets it, with or without a name.
    fn entry_reply(&self, attributes: Attributes) -> Bytes {
        self.client.remember(attributes.id);
        translate::entry_reply(attributes)
    }

    async fn rename(
        &self,
        parent: InodeId,
        rename: abi::Rename2In,
        mut names: Arguments,
    ) -> Result<Bytes, Errno> {
        let mode = match rename.flags {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            _ => return Err(Errno(libc::EINVAL)),
        };
        self.client
            .rename(names.place(parent)?, names.place(InodeId(rename.new_parent))?, mode)
            .await?;
        Ok(Bytes::new())
    }

    async fn create_file(
        &self,
        parent: InodeId,
        owner: Owner,
        mut arguments: Arguments,
    ) -> Result<Bytes, Errno> {
        let create: abi::CreateIn = arguments.next()?;
        match self.client.create_file(arguments.place(parent)?, create.mode.into(), owner).await {
            Ok((file, attributes)) => {
                Ok([self.entry_reply(attributes), self.open_reply(file)].concat().into())
            }
            // Another client got in first. The kernel has to find that file and check access to it.
            Err(FsError::Exists) if create.flags & libc::O_EXCL == 0 => Err(FsError::Stale.into()),
            Err(error) => Err(error.into()),
        }
    }

    fn open_reply(&self, file: File) -> Bytes {
        let handle = self.files.borrow_mut().insert(Rc::new(file)) as u64;
        bytes_of(abi::OpenOut { handle, ..Default::default() })
    }

    fn file(&self, handle: u64) -> Result<Rc<File>, Errno> {
        self.files.borrow().get(handle as usize).cloned().ok_or(Errno(libc::EBADF))
    }

    async fn release(&self, handle: u64) -> Result<(), FsError> {
        let file = self.files.borrow_mut().try_remove(handle as usize);
        // If a call still uses the file, it is closed when that drops it.
        match file.and_then(Rc::into_inner) {
            Some(file) => file.close().await,
            None => Ok(()),
        }
    }

    async fn list(&self, directory: InodeId, read: abi::TransferIn) -> Result<Bytes, FsError> {
        let page =
            self.client.list(directory, Cookie(read.offset), read.size / DIRENT_BYTES).await?;
        let dots =
            [(&b"."[..], directory, Kind::Directory, 1), (b"..", page.parent, Kind::Directory, 2)];
        let entries = page
            .entries
            .iter()
            .map(|entry| (&entry.name.as_bytes()[..], entry.inode, entry.kind, entry.cookie.0));
        let mut listing = Vec::new();
        for entry in dots.into_iter().filter(|&(.., offset)| offset > read.offset).chain(entries) {
            if !translate::push_dirent(&mut listing, read.size as usize, entry) {
                break;
            }
        }
        Ok(listing.into())
    }
}

fn init(kernel: abi::InitIn) -> Result<Bytes, Errno> {
    if kernel.major != abi::MAJOR || kernel.minor < abi::MINOR {
        return Err(Errno(libc::EPROTO));
    }
    // Not the write-back cache: with it the kernel would trust its own idea of a file's size.
    let wanted = feature::ASYNC_READ
        | feature::BIG_WRITES
        | feature::AUTO_INVAL_DATA
        | feature::PARALLEL_DIROPS
        | feature::MAX_PAGES
        | feature::CACHE_SYMLINKS;
    Ok(bytes_of(abi::InitOut {
        major: abi::MAJOR,
        minor: abi::MINOR,
        max_readahead: kernel.max_readahead,
        flags: kernel.flags & wanted,
        max_background: BACKGROUND_MAX,
        congestion_threshold: BACKGROUND_MAX,
        max_write: WRITE_BYTES_MAX as u32,
        time_granularity: 1,
        max_pages: (WRITE_BYTES_MAX / 4096) as u16,
        ..Default::default()
    }))
}
