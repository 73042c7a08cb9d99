//! The parts of the kernel's FUSE protocol, version 7.36, that we speak. Fields are in the
//! machine's byte order. A request's structure stops after the last field that we read, unless a
//! name or data follows it.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) const MAJOR: u32 = 7;
pub(crate) const MINOR: u32 = 36;

/// Bits of `TransferIn::transfer_flags`.
pub(crate) const WRITE_FROM_CACHE: u32 = 1 << 0;
pub(crate) const WRITE_UNPRIVILEGED: u32 = 1 << 2;
/// Bits of `OpenOut::open_flags`.
pub(crate) const OPEN_DIRECT: u32 = 1 << 0;
pub(crate) const OPEN_KEEP_CACHE: u32 = 1 << 1;
/// A bit of `LockIn::lock_flags`.
pub(crate) const LOCK_FLOCK: u32 = 1;
/// A bit of `SetxattrIn::setxattr_flags`.
pub(crate) const ACL_CLEARS_SETGID: u32 = 1;
/// In `OutHeader::error`, with no request's ID.
pub(crate) const NOTIFY_INVALIDATE_INODE: i32 = 2;

pub(crate) mod opcode {
    pub(crate) const LOOKUP: u32 = 1;
    pub(crate) const FORGET: u32 = 2;
    pub(crate) const GETATTR: u32 = 3;
    pub(crate) const SETATTR: u32 = 4;
    pub(crate) const READLINK: u32 = 5;
    pub(crate) const SYMLINK: u32 = 6;
    pub(crate) const MKNOD: u32 = 8;
    pub(crate) const MKDIR: u32 = 9;
    pub(crate) const UNLINK: u32 = 10;
    pub(crate) const RMDIR: u32 = 11;
    pub(crate) const RENAME: u32 = 12;
    pub(crate) const LINK: u32 = 13;
    pub(crate) const OPEN: u32 = 14;
    pub(crate) const READ: u32 = 15;
    pub(crate) const WRITE: u32 = 16;
    pub(crate) const STATFS: u32 = 17;
    pub(crate) const RELEASE: u32 = 18;
    pub(crate) const FSYNC: u32 = 20;
    pub(crate) const SETXATTR: u32 = 21;
    pub(crate) const GETXATTR: u32 = 22;
    pub(crate) const LISTXATTR: u32 = 23;
    pub(crate) const REMOVEXATTR: u32 = 24;
    pub(crate) const FLUSH: u32 = 25;
    pub(crate) const INIT: u32 = 26;
    pub(crate) const OPENDIR: u32 = 27;
    pub(crate) const READDIR: u32 = 28;
    pub(crate) const RELEASEDIR: u32 = 29;
    pub(crate) const FSYNCDIR: u32 = 30;
    pub(crate) const GETLK: u32 = 31;
    pub(crate) const SETLK: u32 = 32;
    pub(crate) const SETLKW: u32 = 33;
    pub(crate) const CREATE: u32 = 35;
    pub(crate) const INTERRUPT: u32 = 36;
    pub(crate) const DESTROY: u32 = 38;
    pub(crate) const BATCH_FORGET: u32 = 42;
    pub(crate) const FALLOCATE: u32 = 43;
    pub(crate) const READDIRPLUS: u32 = 44;
    pub(crate) const RENAME2: u32 = 45;
    pub(crate) const LSEEK: u32 = 46;
    pub(crate) const COPY_FILE_RANGE: u32 = 47;
}

/// Bits of `flags` and then `high_flags`, in `InitIn` and `InitOut`.
pub(crate) mod feature {
    pub(crate) const ASYNC_READ: u64 = 1 << 0;
    pub(crate) const POSIX_LOCKS: u64 = 1 << 1;
    pub(crate) const BIG_WRITES: u64 = 1 << 5;
    pub(crate) const DONT_MASK: u64 = 1 << 6;
    pub(crate) const FLOCK_LOCKS: u64 = 1 << 10;
    pub(crate) const AUTO_INVAL_DATA: u64 = 1 << 12;
    pub(crate) const DO_READDIRPLUS: u64 = 1 << 13;
    pub(crate) const READDIRPLUS_AUTO: u64 = 1 << 14;
    pub(crate) const PARALLEL_DIROPS: u64 = 1 << 18;
    pub(crate) const POSIX_ACL: u64 = 1 << 20;
    pub(crate) const MAX_PAGES: u64 = 1 << 22;
    pub(crate) const CACHE_SYMLINKS: u64 = 1 << 23;
    pub(crate) const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    pub(crate) const SETXATTR_EXT: u64 = 1 << 29;
    pub(crate) const INIT_EXT: u64 = 1 << 30;
    pub(crate) const DIRECT_IO_ALLOW_MMAP: u64 = 1 << 36;
}

/// Bits of `SetattrIn::valid`.
pub(crate) mod set {
    pub(crate) const MODE: u32 = 1 << 0;
    pub(crate) const UID: u32 = 1 << 1;
    pub(crate) const GID: u32 = 1 << 2;
    pub(crate) const SIZE: u32 = 1 << 3;
    pub(crate) const ATIME: u32 = 1 << 4;
    pub(crate) const MTIME: u32 = 1 << 5;
    pub(crate) const HANDLE: u32 = 1 << 6;
    pub(crate) const ATIME_NOW: u32 = 1 << 7;
    pub(crate) const MTIME_NOW: u32 = 1 << 8;
    pub(crate) const UNPRIVILEGED: u32 = 1 << 11;
}

macro_rules! structures {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub(crate) struct $name { $(pub(crate) $field: $type),* }
    )*};
}

structures! {
    InHeader { len: u32, opcode: u32, unique: u64, node: u64, uid: u32, gid: u32, pid: u32, padding: u32 }
    InitIn { major: u32, minor: u32, max_readahead: u32, flags: u32, high_flags: u32 }
    SetattrIn {
        valid: u32, padding: u32, handle: u64, size: u64, lock_owner: u64,
        atime: i64, mtime: i64, ctime: i64, atime_nanos: u32, mtime_nanos: u32, ctime_nanos: u32,
        mode: u32, unused: u32, uid: u32, gid: u32, unused_too: u32,
    }
    BatchForgetIn { count: u32, padding: u32 }
    ForgetOne { node: u64, lookups: u64 }
    MknodIn { mode: u32, device: u32, umask: u32, padding: u32 }
    MkdirIn { mode: u32, umask: u32 }
    Rename2In { new_parent: u64, flags: u32, padding: u32 }
    CreateIn { flags: i32, mode: u32, umask: u32, open_flags: u32 }
    TransferIn { handle: u64, offset: u64, size: u32, transfer_flags: u32, lock_owner: u64, flags: u32, padding: u32 }
    OpenIn { flags: i32, open_flags: u32 }
    FlushIn { handle: u64, unused: u32, padding: u32, lock_owner: u64 }
    SetxattrIn { size: u32, flags: i32, setxattr_flags: u32, padding: u32 }
    XattrSize { size: u32, padding: u32 }
    FileLock { first: u64, last: u64, kind: i32, pid: u32 }
    LockIn { handle: u64, owner: u64, lock: FileLock, lock_flags: u32, padding: u32 }
    FallocateIn { handle: u64, offset: u64, length: u64, mode: i32, padding: u32 }
    LseekIn { handle: u64, offset: u64, whence: i32, padding: u32 }
    CopyIn { source: u64, from: u64, target_node: u64, target: u64, to: u64, length: u64 }

    OutHeader { len: u32, error: i32, unique: u64 }
    InitOut {
        major: u32, minor: u32, max_readahead: u32, flags: u32,
        max_background: u16, congestion_threshold: u16, max_write: u32, time_granularity: u32,
        max_pages: u16, map_alignment: u16, high_flags: u32, unused: [u32; 7],
    }
    Attr {
        ino: u64, size: u64, blocks: u64,
        atime: i64, mtime: i64, ctime: i64, atime_nanos: u32, mtime_nanos: u32, ctime_nanos: u32,
        mode: u32, links: u32, uid: u32, gid: u32, device: u32, block_size: u32, flags: u32,
    }
    EntryOut { node: u64, generation: u64, entry_seconds: u64, attr_seconds: u64, entry_nanos: u32, attr_nanos: u32, attr: Attr }
    AttrOut { attr_seconds: u64, attr_nanos: u32, padding: u32, attr: Attr }
    OpenOut { handle: u64, open_flags: u32, padding: u32 }
    WriteOut { size: u32, padding: u32 }
    StatfsOut {
        blocks: u64, free_blocks: u64, available_blocks: u64, files: u64, free_files: u64,
        block_size: u32, name_max: u32, fragment_size: u32, padding: u32, spare: [u32; 6],
    }
    InvalidateInode { node: u64, offset: i64, length: i64 }
    Dirent { ino: u64, offset: u64, name_len: u32, kind: u32 }
}
