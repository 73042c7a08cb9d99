//! POSIX access control lists, in the form that Linux gives their extended attributes.
//!
//! That is a version, and then entries of a tag, permission bits and an ID: 4, and 2 + 2 + 4
//! little-endian bytes. The owner's, the mask's and the others' entries mirror the mode.

use bytes::Bytes;

use crate::{Credentials, FsError, Mode, Rights};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = [2, 0, 0, 0];
const OWNER: u8 = 0x01;
const USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
const TAG: usize = 0;
const PERMISSIONS: usize = 2;

pub(crate) struct Acl(Vec<[u8; 8]>);

impl Acl {
    /// `None` for a list with no entries.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, FsError> {
        let (entries, []) = bytes.strip_prefix(&VERSION).ok_or(FsError::Invalid)?.as_chunks()
        else {
            return Err(FsError::Invalid);
        };
        let acl = Self(entries.to_vec());
        let count = |tag| acl.0.iter().filter(|entry| entry[TAG] == tag).count();
        let named = count(USER) + count(GROUP);
        let is_sound = acl.0.is_sorted_by_key(|entry| entry[TAG])
            && acl.0.iter().all(|entry| matches!(entry, [_, 0, 0..8, 0, ..]))
            && [OWNER, OWNING_GROUP, OTHERS].map(count) == [1; 3]
            && (named.min(1)..=1).contains(&count(MASK))
            && acl.0.len() == 3 + named + count(MASK);
        match is_sound {
            true => Ok(Some(acl)),
            false if acl.0.is_empty() => Ok(None),
            false => Err(FsError::Invalid),
        }
    }

    /// As the value of an access ACL, which is not kept if the mode says it all.
    pub(crate) fn beyond_mode(&self) -> Option<Bytes> {
        (self.0.len() > 3).then(|| [&VERSION, self.0.as_flattened()].concat().into())
    }

    /// `mode` with the permissions that the list gives.
    pub(crate) fn over(&self, mode: Mode) -> Mode {
        let bits =
            self.mirrors().map(|(index, shift)| u32::from(self.0[index][PERMISSIONS]) << shift);
        Mode::from(mode.bits() & !0o777 | bits.iter().sum::<u32>())
    }

    pub(crate) fn set_mode(&mut self, mode: Mode) {
        for (index, shift) in self.mirrors() {
            self.0[index][PERMISSIONS] = (mode.bits() >> shift & 7) as u8;
        }
    }

    /// For a user who is not the owner. `group` is the inode's.
    pub(crate) fn grants(&self, who: &Credentials, group: u32, wanted: Rights) -> bool {
        let id = |&[.., a, b, c, d]: &[u8; 8]| u32::from_le_bytes([a, b, c, d]);
        let [_, mask, others] = self.mirrors().map(|(index, _)| self.0[index][PERMISSIONS]);
        let suffices = |entry: &[u8; 8]| wanted.are_in((entry[PERMISSIONS] & mask).into());
        if let Some(own) = self.0.iter().find(|entry| entry[TAG] == USER && id(entry) == who.user) {
            return suffices(own);
        }
        let is_member = |entry: &&[u8; 8]| match entry[TAG] {
            OWNING_GROUP => who.is_in(group),
            GROUP => who.is_in(id(entry)),
            _ => false,
        };
        let mut groups = self.0.iter().filter(is_member).peekable();
        if groups.peek().is_some() { groups.any(suffices) } else { wanted.are_in(others.into()) }
    }

    /// The entries that mirror the mode, and where in it. The mask, if any, is the last but one.
    fn mirrors(&self) -> [(usize, u32); 3] {
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(entries: &[(u8, u8)]) -> Vec<u8> {
        let entries = entries.iter().flat_map(|&(tag, bits)| [tag, 0, bits, 0, 0, 0, 0, 0]);
        VERSION.into_iter().chain(entries).collect()
    }

    #[test]
    fn only_a_well_formed_list_is_taken() {
        let [owner, group, others] = [(OWNER, 7), (OWNING_GROUP, 5), (OTHERS, 0)];
        let rows: [(&[_], _); 7] = [
            (&[owner, group, others], Ok(0o4750)),
            (&[owner, (USER, 7), group, (MASK, 4), others], Ok(0o4740)),
            (&[owner, (USER, 7), group, others], Err(FsError::Invalid)),
            (&[group, owner, others], Err(FsError::Invalid)),
            (&[owner, group], Err(FsError::Invalid)),
            (&[owner, group, others, (0x40, 0)], Err(FsError::Invalid)),
            (&[(OWNER, 8), group, others], Err(FsError::Invalid)),
        ];
        for (entries, expected) in rows {
            let mode =
                Acl::parse(&list(entries)).map(|acl| acl.unwrap().over(0o4000.into()).bits());
            assert_eq!(mode, expected, "{entries:?}");
        }
        assert!(Acl::parse(&list(&[owner, group, others])[..27]).is_err());
    }
}
