//! Answers each FUSE request with a call of the client.

use bytes::Bytes;
use plait_client::{Client, InodeId, NewKind};

use crate::abi::{self, feature, opcode, set};
use crate::acls::CachedAcls;
use crate::files::Files;
use crate::interrupts::Call;
use crate::translate::{self, Arguments, Errno, attr_reply, bytes_of};
use crate::{listing, locks, privileges, tree, xattrs};

pub(crate) const WRITE_BYTES_MAX: usize = 1 << 20;
/// Reads ahead and other requests that no program is blocked on.
pub(crate) const BACKGROUND_MAX: u16 = 64;

pub(crate) struct Dispatcher {
    client: Client,
    files: Files,
    acls: CachedAcls,
}

impl Dispatcher {
    pub(crate) fn new(client: Client) -> Self {
        Self { files: Files::new(client.clone()), client, acls: CachedAcls::default() }
    }

    pub(crate) async fn answer(
        &self,
        call: &Call,
        header: &abi::InHeader,
        mut arguments: Arguments,
    ) -> Result<Bytes, Errno> {
        let (client, files, node) = (&self.client, &self.files, self.subject(header));
        let acls = &self.acls;
        let nothing = |()| Bytes::new();
        Ok(match header.opcode {
            opcode::INIT => self.init(arguments.next()?)?,
            opcode::STATFS => translate::statfs_reply(client.saved_usage().await?),
            opcode::LOOKUP => tree::lookup(client, acls, arguments.place(node)?).await?,
            opcode::GETATTR => attr_reply(client, client.attributes(node).await?),
            opcode::SETATTR => self.set_attributes(header, arguments.next()?).await?,
            opcode::READLINK => client.read_link(node).await?,
            opcode::SYMLINK => {
                let (place, target) =
                    (arguments.place(node)?, Bytes::copy_from_slice(&arguments.string()?));
                tree::create(
                    client,
                    acls,
                    place,
                    tree::new_node(header, NewKind::Symlink(target), 0o777, 0),
                )
                .await?
            }
            opcode::MKNOD => {
                let mknod: abi::MknodIn = arguments.next()?;
                let new =
                    tree::new_node(header, translate::new_kind(&mknod)?, mknod.mode, mknod.umask);
                tree::create(client, acls, arguments.place(node)?, new).await?
            }
            opcode::MKDIR => {
                let mkdir: abi::MkdirIn = arguments.next()?;
                let new = tree::new_node(header, NewKind::Directory, mkdir.mode, mkdir.umask);
                tree::create(client, acls, arguments.place(node)?, new).await?
            }
            opcode::LINK => {
                tree::link(client, acls, InodeId(arguments.next()?), arguments.place(node)?).await?
            }
            opcode::UNLINK => client.unlink(arguments.place(node)?).await.map(nothing)?,
            opcode::RMDIR => client.remove_directory(arguments.place(node)?).await.map(nothing)?,
            opcode::RENAME => {
                let rename = abi::Rename2In { new_parent: arguments.next()?, ..Default::default() };
                tree::rename(client, node, rename, arguments).await?
            }
            opcode::RENAME2 => tree::rename(client, node, arguments.next()?, arguments).await?,
            opcode::OPENDIR => bytes_of(abi::OpenOut::default()),
            opcode::READDIR => listing::plain(client, node, arguments.next()?).await?,
            opcode::READDIRPLUS => listing::full(client, acls, node, arguments.next()?).await?,
            opcode::FSYNCDIR => client.sync_inode(node).await.map(nothing)?,
            opcode::RELEASEDIR | opcode::DESTROY => Bytes::new(),

            opcode::GETXATTR => xattrs::get(client, acls, node, arguments).await?,
            opcode::LISTXATTR => xattrs::list(client, header, arguments.next()?).await?,
            opcode::SETXATTR => xattrs::set(client, node, arguments).await?,
            opcode::REMOVEXATTR => xattrs::remove(client, node, arguments).await?,

            opcode::CREATE => {
                Box::pin(files.create(acls, header, arguments.next()?, arguments.place(node)?))
                    .await?
            }
            opcode::OPEN => files.open(node, arguments.next()?).await?,
            opcode::READ => {
                let read: abi::TransferIn = arguments.next()?;
                files.get(read.handle)?.file.read_at(read.offset, read.size as usize).await?
            }
            opcode::WRITE => files.write(header, arguments.next()?, arguments.0).await?,
            opcode::FSYNC => files.get(arguments.next()?)?.file.sync().await.map(nothing)?,
            opcode::FLUSH => files.flush(arguments.next()?).await?,
            opcode::RELEASE => files.release(arguments.next()?).await?,
            opcode::FALLOCATE => Box::pin(files.allocate(header, arguments.next()?)).await?,
            opcode::LSEEK => Box::pin(files.seek(arguments.next()?)).await?,
            opcode::COPY_FILE_RANGE => Box::pin(files.copy(header, arguments.next()?)).await?,

            opcode::GETLK => locks::test(files, arguments.next()?).await?,
            opcode::SETLK => locks::set(files, arguments.next()?, None).await?,
            opcode::SETLKW => locks::set(files, arguments.next()?, Some(call)).await?,
            _ => return Err(Errno(libc::ENOSYS)),
        })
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
            _ => return false,
        }
        true
    }

    fn subject(&self, header: &abi::InHeader) -> InodeId {
        translate::inode_of(&self.client, header.node)
    }

    pub(crate) async fn sync_all(&self) -> Result<(), Errno> {
        Ok(self.client.sync().await?)
    }

    async fn set_attributes(
        &self,
        header: &abi::InHeader,
        request: abi::SetattrIn,
    ) -> Result<Bytes, Errno> {
        let (node, changes) = (self.subject(header), translate::changes(&request));
        privileges::before_setattr(&self.client, header, &request).await?;
        let attributes = match request.valid & set::HANDLE {
            0 => self.client.set_attributes(node, changes).await?,
            _ => self.files.get(request.handle)?.file.set_attributes(changes).await?,
        };
        Ok(attr_reply(&self.client, attributes))
    }

    fn init(&self, kernel: abi::InitIn) -> Result<Bytes, Errno> {
        if kernel.major != abi::MAJOR || kernel.minor < abi::MINOR {
            return Err(Errno(libc::EPROTO));
        }
        // Not the write-back cache: with it the kernel would trust its own idea of a file's size.
        let wanted = feature::ASYNC_READ
            | feature::POSIX_LOCKS
            | feature::BIG_WRITES
            | feature::DONT_MASK
            | feature::FLOCK_LOCKS
            | feature::AUTO_INVAL_DATA
            | feature::PARALLEL_DIROPS
            | feature::POSIX_ACL
            | feature::MAX_PAGES
            | feature::CACHE_SYMLINKS
            | feature::HANDLE_KILLPRIV_V2
            | feature::SETXATTR_EXT
            | feature::INIT_EXT
            | feature::DIRECT_IO_ALLOW_MMAP;
        // A transaction would be taken to have read each entry's attributes.
        let plus = feature::DO_READDIRPLUS | feature::READDIRPLUS_AUTO;
        let wanted = wanted | if self.client.traces_reads() { 0 } else { plus };
        let agreed = wanted & (u64::from(kernel.high_flags) << 32 | u64::from(kernel.flags));
        self.files.can_map_direct.set(agreed & feature::DIRECT_IO_ALLOW_MMAP != 0);
        Ok(bytes_of(abi::InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR,
            max_readahead: if self.client.traces_reads() { 0 } else { kernel.max_readahead },
            flags: agreed as u32,
            high_flags: (agreed >> 32) as u32,
            max_background: BACKGROUND_MAX,
            congestion_threshold: BACKGROUND_MAX,
            max_write: WRITE_BYTES_MAX as u32,
            time_granularity: 1,
            max_pages: (WRITE_BYTES_MAX / 4096) as u16,
            ..Default::default()
        }))
    }
}
