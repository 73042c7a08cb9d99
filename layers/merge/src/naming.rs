//! The names and IDs of copies. They derive from the version, and not from when or where it met
//! another. A `salt` gives another, where the first is taken.

use plait_model::{FsError, InodeId, Label, Mark, Name, TreeId, fingerprint};

/// A longer ending is taken for part of the stem.
const EXTENSION_BYTES_MAX: usize = 32;

/// A branch's generation is that of its merge, so that is left out.
pub(crate) fn identity(mark: Mark) -> u64 {
    fingerprint(&(mark.site, mark.author, (mark.author == TreeId::MAIN).then_some(mark.generation)))
}

/// `reason` tells the copies of one inode apart.
pub fn copy_id(source: InodeId, reason: u64, salt: u32) -> InodeId {
    source.derived(fingerprint(&(source, reason, salt)))
}

/// `report.txt` becomes `report.conflict-ORIGIN-HASH.txt`.
pub(crate) fn conflict_name(
    wanted: &Name,
    origin: &Label,
    version: u64,
    salt: u32,
) -> Result<Name, FsError> {
    let bytes = &wanted.as_bytes()[..];
    let dot = bytes.iter().rposition(|&byte| byte == b'.');
    let dot =
        dot.filter(|&dot| dot > 0 && (2..=EXTENSION_BYTES_MAX).contains(&(bytes.len() - dot)));
    let (stem, extension) = bytes.split_at(dot.unwrap_or(bytes.len()));
    let origin = origin.as_str().replace('.', "_");
    let suffix = format!(".conflict-{origin}-{:010x}", fingerprint(&(wanted, version, salt)) >> 24);
    let room = Name::BYTES_MAX - suffix.len() - extension.len();
    let length = match str::from_utf8(stem) {
        Ok(text) => text.floor_char_boundary(room),
        Err(_) => stem.len().min(room),
    };
    Name::new([&stem[..length], suffix.as_bytes(), extension].concat())
}
