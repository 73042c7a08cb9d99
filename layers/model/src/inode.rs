//! What is known of a file, directory or other node, apart from its names and contents.

use std::time::{Duration, SystemTime};

use plait_netproto::ClientId;
use serde::{Deserialize, Serialize};

use crate::{HEAD_BYTES, InodeId, STRIPE_BYTES};

/// The stored record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub body: Body,
    pub mode: Mode,
    pub owner: Owner,
    /// How many back-pointers it has.
    pub names: u32,
    /// Of a file's contents or a symbolic link's target.
    pub size: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File(FileState),
    Directory(Directory),
    /// Its target is its head object.
    Symlink,
    Fifo,
    Socket,
    CharDevice(DeviceNumber),
    BlockDevice(DeviceNumber),
}

/// Stripes hold nothing past the file's size, unless it has a writer or is being trimmed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileState {
    /// How many entries its block map has.
    pub stripes: u64,
    /// The one client that may write its stripes.
    pub writer: Option<ClientId>,
    /// What lies past the size is being removed, and the file cannot grow until it has been.
    pub trimming: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// The root is its own parent.
    pub parent: InodeId,
    pub entries: u64,
    pub subdirectories: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// Permission bits with setuid, setgid and sticky.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "u32")]
pub struct Mode(u32);

impl Mode {
    pub const SETGID: u32 = 0o2000;

    pub fn bits(self) -> u32 {
        self.0
    }
}

/// Drops the bits that give a file's type.
impl From<u32> for Mode {
    fn from(bits: u32) -> Self {
        Self(bits & 0o7777)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Owner {
    pub user: u32,
    pub group: u32,
}

/// Major and minor, packed as Linux packs them in 32 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceNumber(pub u32);

/// Since the start of 1970, UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp {
    pub seconds: i64,
    /// Less than a billion.
    pub nanos: u32,
}

impl Timestamp {
    pub fn to_system_time(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let epoch = SystemTime::UNIX_EPOCH;
        let second =
            if self.seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
        second?.checked_add(Duration::from_nanos(self.nanos.into()))
    }

    /// A clock that is set before 1970 reads as its start.
    pub fn from_clock(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { seconds: since.as_secs().cast_signed(), nanos: since.subsec_nanos() }
    }
}

/// What `stat` shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    pub id: InodeId,
    pub kind: Kind,
    pub mode: Mode,
    pub owner: Owner,
    pub links: u32,
    pub size: u64,
    /// At most this much space is in use. A hole counts unless it spans a whole stripe.
    pub allocated_bytes: u64,
    pub device: DeviceNumber,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Self::File(_) => Kind::File,
            Self::Directory(_) => Kind::Directory,
            Self::Symlink => Kind::Symlink,
            Self::Fifo => Kind::Fifo,
            Self::Socket => Kind::Socket,
            Self::CharDevice(_) => Kind::CharDevice,
            Self::BlockDevice(_) => Kind::BlockDevice,
        }
    }
}

impl Inode {
    pub fn new(body: Body, mode: Mode, owner: Owner, now: Timestamp) -> Self {
        Self { body, mode, owner, names: 0, size: 0, accessed: now, modified: now, changed: now }
    }

    /// Whether it has been removed, and lives on only because it is open.
    pub fn is_orphan(&self, id: InodeId) -> bool {
        self.names == 0 && id != InodeId::ROOT
    }

    pub fn attributes(&self, id: InodeId) -> Attributes {
        let (links, size, mapped_bytes) = match self.body {
            Body::Directory(_) if self.is_orphan(id) => (0, 0, 0),
            // Its name, its `.`, and the `..` of each subdirectory.
            Body::Directory(directory) => {
                (u32::try_from(directory.subdirectories + 2).unwrap_or(1), 4096, 0)
            }
            Body::File(file) => (self.names, self.size, HEAD_BYTES + file.stripes * STRIPE_BYTES),
            _ => (self.names, self.size, HEAD_BYTES),
        };
        let device = match self.body {
            Body::CharDevice(device) | Body::BlockDevice(device) => device,
            _ => DeviceNumber::default(),
        };
        let Self { mode, owner, accessed, modified, changed, .. } = *self;
        let allocated_bytes = size.next_multiple_of(4096).min(mapped_bytes);
        Attributes {
            id,
            kind: self.body.kind(),
            mode,
            owner,
            links,
            size,
            allocated_bytes,
            device,
            accessed,
            modified,
            changed,
        }
    }
}
