//! What is known of a file, directory or other node, apart from its names and contents.

use plait_netproto::node::{Generation, ObjectId};
use serde::{Deserialize, Serialize};

use crate::{
    Attributes, BLOCK_BYTES, Birth, DeviceNumber, Era, Extras, Foreign, FsError, InodeId, Kind,
    Lineage, Mode, Owner, PartitionId, Regions, Timestamp, TransactionId, keys,
};

/// Of one inode.
pub const NAMES_MAX: u32 = 65_000;

/// What a partition stores under an inode's ID.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub enum Stored {
    /// The inode without its extras, which have records of their own.
    Here { inode: Inode, extra_parts: u64 },
    /// Where it went from here. This stays for as long as the inode does.
    Forward(PartitionId),
}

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
    pub extras: Extras,
    /// Only servers keep this up.
    pub lineage: Lineage,
    /// The partitions that have a forwarding record for it.
    pub trail: Vec<PartitionId>,
    /// While it migrates, all that would use it waits.
    pub transit: Option<Transit>,
    pub foreign: Option<Foreign>,
    /// It has no name, and holds bytes that a change from another site may yet bring to light.
    pub is_kept: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Transit {
    Leaving(TransactionId),
    Arriving(TransactionId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Body {
    File(FileState),
    Directory(Directory),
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
    /// How many blocks those have written.
    pub stripe_blocks: u64,
    /// A bit for each block of the head that has been written.
    pub head_blocks: u16,
    /// Which object the head is. It need not exist while no block has been written.
    pub head: Birth,
    /// The one session that may write its stripes.
    pub writer: Option<Era>,
    /// What that session may be changing. Any that outlast it are being reconciled.
    pub active: Regions,
    /// What lies past the size is being removed, and the size cannot change until it has been.
    pub trimming: bool,
    /// A writer has died, so blocks that the block map takes for holes may have been written.
    pub blurred: bool,
    /// Unless it is at rest, the generation since which main has been changing its stripes in place.
    pub stirred: Generation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// The root is its own parent.
    pub parent: InodeId,
    pub entries: u64,
    pub subdirectories: u64,
    /// How many of its names have a [`Hold`].
    pub holds: u32,
}

/// Keeps a name, in use or not, for an operation that spans partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub errand: TransactionId,
    /// Whether readers wait too. They need not if the name is only about to be added.
    pub hides: bool,
}

impl Body {
    pub fn directory_in(parent: InodeId) -> Self {
        Self::Directory(Directory { parent, entries: 0, subdirectories: 0, holds: 0 })
    }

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

impl FileState {
    pub fn head_object(&self, id: InodeId) -> ObjectId {
        keys::object(id, None, self.head)
    }

    /// As a sealed generation has it. Its writer had published all that it wrote by then.
    pub fn at_rest(self) -> Self {
        Self { writer: None, active: Regions::default(), trimming: false, ..self }
    }

    /// Whether its stripes may be changing.
    pub fn is_astir(&self) -> bool {
        self.writer.is_some() || self.trimming || self.is_torn()
    }

    /// Whether a writer has gone, and may have left the copies of some stripes unlike.
    pub fn is_torn(&self) -> bool {
        self.writer.is_none() && !self.active.is_empty()
    }

    pub fn blocks(&self) -> u64 {
        self.stripe_blocks + u64::from(self.head_blocks.count_ones())
    }
}

impl Inode {
    pub fn new(body: Body, mode: Mode, owner: Owner, now: Timestamp) -> Self {
        let (accessed, modified, changed) = (now, now, now);
        let (names, size, extras, lineage, trail, transit) = Default::default();
        Self {
            body,
            mode,
            owner,
            names,
            size,
            accessed,
            modified,
            changed,
            extras,
            lineage,
            trail,
            transit,
            foreign: None,
            is_kept: false,
        }
    }

    /// Whether some of its bytes are at another site alone.
    pub fn is_partial(&self) -> bool {
        self.file().is_ok() && self.foreign.is_some_and(|foreign| foreign.cached_bytes < self.size)
    }

    /// Whether it has been removed, and lives on only because it is in use.
    pub fn is_orphan(&self, id: InodeId) -> bool {
        self.names == 0 && id != InodeId::ROOT
    }

    pub fn directory(&self) -> Result<Directory, FsError> {
        match self.body {
            Body::Directory(directory) => Ok(directory),
            _ => Err(FsError::NotDirectory),
        }
    }

    /// As a directory that can be given a name.
    pub fn living_directory(&mut self, id: InodeId) -> Result<&mut Directory, FsError> {
        let is_orphan = self.is_orphan(id);
        match &mut self.body {
            Body::Directory(_) if is_orphan => Err(FsError::NotFound),
            Body::Directory(directory) => Ok(directory),
            _ => Err(FsError::NotDirectory),
        }
    }

    pub fn file(&self) -> Result<FileState, FsError> {
        match self.body {
            Body::File(file) => Ok(file),
            Body::Directory(_) => Err(FsError::IsDirectory),
            _ => Err(FsError::Invalid),
        }
    }

    pub fn file_mut(&mut self) -> Result<&mut FileState, FsError> {
        self.file()?;
        let Body::File(file) = &mut self.body else { unreachable!("it has just been checked") };
        Ok(file)
    }

    /// Counts that one of this directory's names has stopped or started leading to something.
    pub fn replace_entry(&mut self, old: Option<Kind>, new: Option<Kind>, now: Timestamp) {
        let Body::Directory(directory) = &mut self.body else { return };
        for (kind, change) in [(new, 1), (old, -1)] {
            directory.entries = directory.entries.saturating_add_signed(kind.map_or(0, |_| change));
            if kind == Some(Kind::Directory) {
                directory.subdirectories = directory.subdirectories.saturating_add_signed(change);
            }
        }
        (self.modified, self.changed) = (now, now);
    }

    /// Counts a further name.
    pub fn link(&mut self, now: Timestamp) -> Result<(), FsError> {
        match self.names {
            _ if self.body.kind() == Kind::Directory => return Err(FsError::NotPermitted),
            0 => return Err(FsError::NotFound),
            NAMES_MAX.. => return Err(FsError::TooManyLinks),
            _ => (self.names, self.changed) = (self.names + 1, now),
        }
        Ok(())
    }

    /// Counts the loss of a name.
    pub fn unlink(&mut self, now: Timestamp) -> Result<(), FsError> {
        if let Body::Directory(Directory { entries: 1.., .. }) = self.body {
            return Err(FsError::NotEmpty);
        }
        (self.names, self.changed) = (self.names.saturating_sub(1), now);
        Ok(())
    }

    /// Notes that one of its names has moved into `parent`.
    pub fn moved_to(&mut self, parent: InodeId, now: Timestamp) {
        if let Body::Directory(directory) = &mut self.body {
            directory.parent = parent;
        }
        self.changed = now;
    }

    pub fn attributes(&self, id: InodeId) -> Attributes {
        let (links, size, blocks) = match self.body {
            Body::Directory(_) if self.is_orphan(id) => (0, 0, 0),
            // Its name, its `.`, and the `..` of each subdirectory.
            Body::Directory(directory) => {
                (u32::try_from(directory.subdirectories + 2).unwrap_or(1), BLOCK_BYTES, 1)
            }
            Body::File(file) => (self.names, self.size, file.blocks()),
            _ => (self.names, self.size, 0),
        };
        let device = match self.body {
            Body::CharDevice(device) | Body::BlockDevice(device) => device,
            _ => DeviceNumber::default(),
        };
        let Self { mode, owner, accessed, modified, changed, .. } = *self;
        Attributes {
            id,
            kind: self.body.kind(),
            mode,
            owner,
            links,
            size,
            // Blocks past the size are counted until they have been trimmed.
            allocated_bytes: blocks.min(size.div_ceil(BLOCK_BYTES)) * BLOCK_BYTES,
            device,
            accessed,
            modified,
            changed,
        }
    }
}
