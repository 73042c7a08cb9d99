//! Who may do what to an inode, by the rules that Linux applies on a mount.

use crate::{AttributeChanges, Inode, Kind, Mode, NewKind, NewNode, Owner, SetTime, acl};

const ROOT: u32 = 0;

/// Who makes a call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Credentials {
    pub user: u32,
    pub group: u32,
    pub further_groups: Vec<u32>,
}

/// As one digit of a mode has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rights(u32);

impl Rights {
    pub const READ: Self = Self(4);
    pub const WRITE: Self = Self(2);
    /// Of a directory, to look names up in it.
    pub const EXECUTE: Self = Self(1);
    /// To add and remove a directory's names.
    pub const EDIT_NAMES: Self = Self(3);

    pub(crate) fn are_in(self, bits: u32) -> bool {
        self.0 & !bits == 0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forbidden {
    /// `EACCES`.
    ByMode,
    /// `EPERM`: it takes the owner, or root.
    NotOwner,
}

impl Credentials {
    pub fn is_root(&self) -> bool {
        self.user == ROOT
    }

    pub(crate) fn is_in(&self, group: u32) -> bool {
        self.group == group || self.further_groups.contains(&group)
    }

    pub fn owns(&self, inode: &Inode) -> bool {
        self.is_root() || self.user == inode.owner.user
    }

    pub fn has(&self, wanted: Rights, inode: &Inode) -> bool {
        let bits = inode.mode.bits();
        if self.is_root() {
            let is_executable = inode.body.kind() == Kind::Directory || bits & 0o111 != 0;
            return is_executable || wanted.are_in(0o6);
        } else if self.user == inode.owner.user {
            return wanted.are_in(bits >> 6);
        }
        match inode.extras.acl(acl::ACCESS) {
            // Linux does not look at a list whose mask is empty.
            Ok(Some(acl)) if bits & 0o070 != 0 => acl.grants(self, inode.owner.group, wanted),
            Ok(_) => wanted.are_in(if self.is_in(inode.owner.group) { bits >> 3 } else { bits }),
            Err(_) => false,
        }
    }

    pub fn require(&self, wanted: Rights, inode: &Inode) -> Result<(), Forbidden> {
        if self.has(wanted, inode) { Ok(()) } else { Err(Forbidden::ByMode) }
    }

    /// Whether only the names of its own inodes may be taken from a directory.
    pub fn is_held_to_own_in(&self, directory: &Inode) -> bool {
        directory.mode.bits() & Mode::STICKY != 0 && !self.owns(directory)
    }

    /// To remove, replace or move a name of `inode`.
    pub fn may_take(&self, inode: &Inode, directory: &Inode) -> Result<(), Forbidden> {
        self.require(Rights::EDIT_NAMES, directory)?;
        allow(!self.is_held_to_own_in(directory) || self.owns(inode))
    }

    /// As with `fs.protected_hardlinks`: nobody can keep another's file alive that it could not
    /// change, or that runs as another user.
    pub fn may_link(&self, inode: &Inode, directory: &Inode) -> Result<(), Forbidden> {
        let is_harmless = inode.body.kind() == Kind::File
            && inode.mode.unprivileged() == inode.mode
            && self.has(Rights(Rights::READ.0 | Rights::WRITE.0), inode);
        allow(self.owns(inode) || is_harmless)?;
        self.require(Rights::EDIT_NAMES, directory)
    }

    /// What this user gets who asks for a new inode.
    pub fn new_node(
        &self,
        kind: NewKind,
        mode: Mode,
        directory: &Inode,
    ) -> Result<NewNode, Forbidden> {
        self.require(Rights::EDIT_NAMES, directory)?;
        allow(self.is_root() || !matches!(kind, NewKind::CharDevice(_) | NewKind::BlockDevice(_)))?;
        let gets_foreign_group =
            directory.mode.bits() & Mode::SETGID != 0 && !self.may_use_group(directory.owner.group);
        let bits = match kind {
            NewKind::Symlink(_) => 0o777,
            NewKind::Directory => mode.bits() & !(Mode::SETUID | Mode::SETGID),
            _ if gets_foreign_group && mode.bits() & 0o010 != 0 => mode.bits() & !Mode::SETGID,
            _ => mode.bits(),
        };
        Ok(NewNode::new(kind, bits.into(), Owner { user: self.user, group: self.group }))
    }

    /// `changes` with what they do to setuid and setgid. A new size takes an open file, so the
    /// right to write is the caller's to check.
    pub fn vet(
        &self,
        mut changes: AttributeChanges,
        inode: &Inode,
    ) -> Result<AttributeChanges, Forbidden> {
        let (Owner { user, group }, owns) = (inode.owner, self.owns(inode));
        allow(changes.user.is_none_or(|new| self.is_root() || owns && new == user))?;
        let may_give_to = |new| new == group || self.may_use_group(new);
        allow(changes.group.is_none_or(|new| owns && may_give_to(new)))?;
        allow(changes.mode.is_none() || owns)?;
        match (changes.accessed, changes.modified) {
            _ if owns => {}
            (None, None) => {}
            (None, Some(SetTime::Now)) if changes.size.is_some() => {}
            (Some(SetTime::Now), Some(SetTime::Now)) => self.require(Rights::WRITE, inode)?,
            _ => return Err(Forbidden::NotOwner),
        }
        if !self.may_use_group(changes.group.unwrap_or(group)) {
            changes.mode = changes.mode.map(|mode| (mode.bits() & !Mode::SETGID).into());
        }
        let changes_hands = changes.user.is_some() || changes.group.is_some();
        if inode.body.kind() != Kind::Directory
            && (changes_hands || changes.size.is_some() && !self.is_root())
        {
            let lowered = Some(inode.mode.unprivileged()).filter(|&mode| mode != inode.mode);
            changes.mode = changes.mode.or(lowered);
        }
        Ok(changes)
    }

    pub fn may_use_group(&self, group: u32) -> bool {
        self.is_root() || self.is_in(group)
    }
}

fn allow(is_allowed: bool) -> Result<(), Forbidden> {
    if is_allowed { Ok(()) } else { Err(Forbidden::NotOwner) }
}
