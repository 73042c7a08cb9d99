//! The parts of an inode that can be long: its extended attributes, and a link's target.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::acl::{self, Acl};
use crate::{FsError, Inode, Kind, Mode, decode, encode};

/// Of all names and values together.
const BYTES_MAX: usize = 64 << 10;
const NAME_BYTES_MAX: usize = 255;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// No attribute can have this name.
const TARGET: &[u8] = b"";

/// A map in postcard encoding, or no bytes for an empty one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extras(pub Bytes);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum XattrMode {
    Either,
    Create,
    Replace,
}

/// Extended attributes by name.
pub type Xattrs = BTreeMap<Bytes, Bytes>;

impl Inode {
    /// Its extended attributes, less what an access ACL repeats of the mode.
    pub fn xattrs_beyond_mode(&self) -> Result<Xattrs, FsError> {
        let mut bare = self.clone();
        set_mode(&mut bare, Mode::from(0))?;
        bare.extras.xattrs()
    }

    /// Undoes [`xattrs_beyond_mode`](Self::xattrs_beyond_mode).
    pub fn set_mode_and_xattrs(&mut self, mode: Mode, mut xattrs: Xattrs) -> Result<(), FsError> {
        xattrs.extend(self.extras.get(TARGET)?.map(|target| (Bytes::new(), target)));
        self.extras = Extras::of(&xattrs)?;
        set_mode(self, mode)
    }
}

impl Extras {
    /// Of each record that they are stored in.
    pub const PART_BYTES: usize = 1400;

    pub fn parts(&self) -> u64 {
        self.0.len().div_ceil(Self::PART_BYTES) as u64
    }

    fn of(map: &Xattrs) -> Result<Self, FsError> {
        let encoded = if map.is_empty() { Bytes::new() } else { encode(map) };
        if encoded.len() > BYTES_MAX { Err(FsError::NoSpace) } else { Ok(Self(encoded)) }
    }

    pub fn xattr(&self, name: &[u8]) -> Result<Bytes, FsError> {
        check_name(name)?;
        self.get(name)?.ok_or(FsError::NoAttribute)
    }

    pub fn xattrs(&self) -> Result<Xattrs, FsError> {
        let mut all = self.map()?;
        all.remove(TARGET);
        Ok(all)
    }

    pub fn xattr_names(&self) -> Result<Vec<Bytes>, FsError> {
        Ok(self.map()?.into_keys().filter(|name| name != TARGET).collect())
    }

    pub fn link_target(&self) -> Result<Bytes, FsError> {
        self.get(TARGET)?.ok_or(FsError::Invalid)
    }

    pub(crate) fn set_link_target(&mut self, target: Bytes) -> Result<(), FsError> {
        self.set(TARGET, Some(target))
    }

    pub(crate) fn get(&self, name: &[u8]) -> Result<Option<Bytes>, FsError> {
        Ok(self.map()?.remove(name))
    }

    pub(crate) fn set(&mut self, name: &[u8], value: Option<Bytes>) -> Result<(), FsError> {
        let mut map = self.map()?;
        match value {
            Some(value) => map.insert(Bytes::copy_from_slice(name), value),
            None => map.remove(name),
        };
        *self = Self::of(&map)?;
        Ok(())
    }

    fn map(&self) -> Result<Xattrs, FsError> {
        if self.0.is_empty() { Ok(BTreeMap::new()) } else { decode(&self.0) }
    }

    pub(crate) fn acl(&self, name: &[u8]) -> Result<Option<Acl>, FsError> {
        self.get(name)?.map_or(Ok(None), |value| Acl::parse(&value))
    }
}

fn check_name(name: &[u8]) -> Result<(), FsError> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        _ if name.is_empty() || name.len() > NAME_BYTES_MAX => Err(FsError::AttributeNameTooLong),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(FsError::Invalid),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(FsError::NotSupported),
        _ => Ok(()),
    }
}

/// Sets an extended attribute, or for `None` removes it. An access ACL also sets the mode.
pub(crate) fn set_xattr(
    inode: &mut Inode,
    name: &[u8],
    value: Option<&Bytes>,
    mode: XattrMode,
) -> Result<(), FsError> {
    check_name(name)?;
    if name != acl::ACCESS && name != acl::DEFAULT {
        return match (inode.extras.get(name)?, value, mode) {
            (Some(_), _, XattrMode::Create) => Err(FsError::Exists),
            (None, None, _) | (None, _, XattrMode::Replace) => Err(FsError::NoAttribute),
            _ => inode.extras.set(name, value.cloned()),
        };
    }
    let parsed = value.map_or(Ok(None), |value| Acl::parse(value))?;
    match (parsed, inode.body.kind()) {
        (_, Kind::Symlink) => Err(FsError::NotSupported),
        (None, _) => inode.extras.set(name, None),
        (Some(acl), _) if name == acl::ACCESS => {
            inode.mode = acl.over(inode.mode);
            inode.extras.set(name, acl.beyond_mode())
        }
        (Some(_), Kind::Directory) => inode.extras.set(name, value.cloned()),
        (Some(_), _) => Err(FsError::AccessDenied),
    }
}

pub(crate) fn set_mode(inode: &mut Inode, mode: Mode) -> Result<(), FsError> {
    inode.mode = mode;
    let Some(mut acl) = inode.extras.acl(acl::ACCESS)? else { return Ok(()) };
    acl.set_mode(mode);
    inode.extras.set(acl::ACCESS, acl.beyond_mode())
}

/// Narrows a new inode's mode by its parent's default ACL, or by the umask if there is none.
pub(crate) fn inherit(inode: &mut Inode, parent: &Inode, umask: Mode) -> Result<(), FsError> {
    let Some(mut acl) = parent.extras.acl(acl::DEFAULT)? else {
        inode.mode = Mode::from(inode.mode.bits() & !(umask.bits() & 0o777));
        return Ok(());
    };
    inode.mode = Mode::from(inode.mode.bits() & acl.over(inode.mode).bits());
    acl.set_mode(inode.mode);
    if inode.body.kind() == Kind::Directory {
        inode.extras.set(acl::DEFAULT, parent.extras.get(acl::DEFAULT)?)?;
    }
    inode.extras.set(acl::ACCESS, acl.beyond_mode())
}
