//! The procedures that are served, and their arguments.

use bytes::Bytes;
use plait_model::{AttributeChanges, Cookie, DeviceNumber, NewKind, Timestamp};

use crate::handle::Sealed;
use crate::rpc::Rejection;
use crate::status::Status;
use crate::wire::TRANSFER_BYTES_MAX;
use crate::xdr::{Decode, Decoder, Garbage};

pub(crate) const PORTMAP: (u32, u32) = (100_000, 2);
pub(crate) const NFS: (u32, u32) = (100_003, 3);
pub(crate) const MOUNT: (u32, u32) = (100_005, 3);

pub(crate) const MOUNT_PATH_BYTES_MAX: usize = 1024;
/// Of a name or a link's target. Their own limits are lower, and have an error of their own.
const TEXT_BYTES_MAX: usize = 8 << 10;

pub(crate) enum Call {
    Null,
    /// Asks where a program and its version are served, over a protocol.
    GetPort((u32, u32), u32),
    Mount(MountCall),
    /// Each starts with a handle.
    Nfs(Sealed, Operation),
}

pub(crate) enum MountCall {
    Mount(Bytes),
    Dump,
    Unmount(Bytes),
    UnmountAll,
    Export,
}

pub(crate) enum Operation {
    GetAttributes,
    /// With the time of the last change, if the caller wants to be sure of it.
    SetAttributes(AttributeChanges, Option<Timestamp>),
    Lookup(Text),
    Access(u32),
    ReadLink,
    Read {
        offset: u64,
        count: u32,
    },
    Write {
        offset: u64,
        is_stable: bool,
        data: Bytes,
    },
    Create(Text, Creation),
    /// MKDIR, SYMLINK and MKNOD.
    Make(Text, Result<NewKind, Status>, AttributeChanges),
    Remove {
        name: Text,
        directory: bool,
    },
    Rename(Text, Sealed, Text),
    Link(Sealed, Text),
    List {
        after: Cookie,
        bytes_max: u32,
        is_plus: bool,
    },
    Usage,
    Limits,
    PathLimits,
    Commit,
}

pub(crate) enum Creation {
    Unchecked(AttributeChanges),
    Guarded(AttributeChanges),
    /// With a verifier.
    Exclusive([u32; 2]),
}

/// A name or a path that has not been checked.
pub(crate) struct Text(pub Bytes);

impl Decode for Text {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        input.opaque(TEXT_BYTES_MAX).map(Self)
    }
}

impl Call {
    pub(crate) fn decode(
        [program, version, procedure]: [u32; 3],
        input: &mut Decoder,
    ) -> Result<Self, Rejection> {
        let served = [PORTMAP, NFS, MOUNT].into_iter().find(|served| served.0 == program);
        let served = served.ok_or(Rejection::Program)?;
        Ok(match (served, procedure) {
            _ if served.1 != version => return Err(Rejection::ProgramVersion(served.1)),
            (_, 0) => Self::Null,
            (PORTMAP, 3) => Self::GetPort((input.next()?, input.next()?), input.next()?),
            (MOUNT, 1) => Self::Mount(MountCall::Mount(input.opaque(MOUNT_PATH_BYTES_MAX)?)),
            (MOUNT, 2) => Self::Mount(MountCall::Dump),
            (MOUNT, 3) => Self::Mount(MountCall::Unmount(input.opaque(MOUNT_PATH_BYTES_MAX)?)),
            (MOUNT, 4) => Self::Mount(MountCall::UnmountAll),
            (MOUNT, 5) => Self::Mount(MountCall::Export),
            (NFS, 1..=21) => Self::Nfs(input.next()?, Operation::decode(procedure, input)?),
            _ => return Err(Rejection::Procedure),
        })
    }

    pub(crate) fn changes_something(&self) -> bool {
        use Operation::{Create, Link, Make, Remove, Rename, SetAttributes, Write};
        let Self::Nfs(_, operation) = self else { return false };
        matches!(
            operation,
            SetAttributes(..)
                | Write { .. }
                | Create(..)
                | Make(..)
                | Remove { .. }
                | Rename(..)
                | Link(..)
        )
    }

    /// Beyond what any call may need.
    pub(crate) fn reply_bytes(&self) -> usize {
        match *self {
            Self::Nfs(_, Operation::Read { count, .. }) => count as usize,
            Self::Nfs(_, Operation::List { bytes_max, .. }) => 4 * bytes_max as usize,
            Self::Mount(MountCall::Dump | MountCall::Export) => TRANSFER_BYTES_MAX as usize,
            _ => 0,
        }
    }
}

impl Operation {
    /// What follows the first handle.
    fn decode(procedure: u32, input: &mut Decoder) -> Result<Self, Garbage> {
        Ok(match procedure {
            1 => Self::GetAttributes,
            2 => Self::SetAttributes(input.next()?, input.next()?),
            3 => Self::Lookup(input.next()?),
            4 => Self::Access(input.next()?),
            5 => Self::ReadLink,
            6 => Self::Read { offset: input.next()?, count: transfer_bytes(input)? },
            7 => {
                let (offset, count, stability) =
                    (input.next()?, input.next::<u32>()?, input.next()?);
                let data = input.opaque(TRANSFER_BYTES_MAX as usize)?;
                if !matches!(stability, 0_u32..=2) || data.len() != count as usize {
                    return Err(Garbage);
                }
                Self::Write { offset, is_stable: stability > 0, data }
            }
            8 => Self::Create(input.next()?, input.next()?),
            9 => Self::Make(input.next()?, Ok(NewKind::Directory), input.next()?),
            10 => {
                let (name, changes, Text(target)) = (input.next()?, input.next()?, input.next()?);
                Self::Make(name, Ok(NewKind::Symlink(target)), changes)
            }
            11 => Self::special_file(input)?,
            12 | 13 => Self::Remove { name: input.next()?, directory: procedure == 13 },
            14 => Self::Rename(input.next()?, input.next()?, input.next()?),
            15 => Self::Link(input.next()?, input.next()?),
            16 | 17 => {
                let (after, _verifier) = (Cookie(input.next()?), input.next::<u64>()?);
                let is_plus = procedure == 17;
                let _bytes_of_names = is_plus.then(|| input.next::<u32>()).transpose()?;
                Self::List { after, bytes_max: transfer_bytes(input)?, is_plus }
            }
            18 => Self::Usage,
            19 => Self::Limits,
            20 => Self::PathLimits,
            21 => {
                let _range = (input.next::<u64>()?, input.next::<u32>()?);
                Self::Commit
            }
            _ => return Err(Garbage),
        })
    }

    fn special_file(input: &mut Decoder) -> Result<Self, Garbage> {
        let (name, kind) = (input.next()?, input.next::<u32>()?);
        Ok(match kind {
            1 | 2 | 5 => Self::Make(name, Err(Status::BadType), AttributeChanges::default()),
            3 | 4 => {
                let (changes, number) =
                    (input.next()?, DeviceNumber::new(input.next()?, input.next()?));
                let device = if kind == 3 { NewKind::BlockDevice } else { NewKind::CharDevice };
                Self::Make(name, number.map(device).ok_or(Status::Invalid), changes)
            }
            6 => Self::Make(name, Ok(NewKind::Socket), input.next()?),
            7 => Self::Make(name, Ok(NewKind::Fifo), input.next()?),
            _ => return Err(Garbage),
        })
    }

    /// How many sets of attributes its reply has a place for, even after a failure.
    pub(crate) fn attributes_in_failure(&self) -> usize {
        match self {
            Self::GetAttributes => 0,
            Self::Lookup(_)
            | Self::Access(_)
            | Self::ReadLink
            | Self::Read { .. }
            | Self::List { .. }
            | Self::Usage
            | Self::Limits
            | Self::PathLimits => 1,
            Self::SetAttributes(..)
            | Self::Write { .. }
            | Self::Create(..)
            | Self::Make(..)
            | Self::Remove { .. }
            | Self::Commit => 2,
            Self::Link(..) => 3,
            Self::Rename(..) => 4,
        }
    }
}

/// A reply may always be shorter than what was asked for.
fn transfer_bytes(input: &mut Decoder) -> Result<u32, Garbage> {
    Ok(input.next::<u32>()?.min(TRANSFER_BYTES_MAX))
}

impl Decode for Creation {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        match input.next::<u32>()? {
            0 => input.next().map(Self::Unchecked),
            1 => input.next().map(Self::Guarded),
            2 => Ok(Self::Exclusive([input.next()?, input.next()?])),
            _ => Err(Garbage),
        }
    }
}
