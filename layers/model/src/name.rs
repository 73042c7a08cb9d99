//! File names, which are bytes and need not be text.

use std::fmt::{self, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{FsError, InodeId};

/// One component of a path. Decoding checks it too, so a server need not trust its client.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Name(Bytes);

impl Name {
    pub const BYTES_MAX: usize = 255;

    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, FsError> {
        Bytes::copy_from_slice(bytes.as_ref()).try_into()
    }

    pub fn as_bytes(&self) -> &Bytes {
        &self.0
    }
}

impl TryFrom<Bytes> for Name {
    type Error = FsError;

    fn try_from(bytes: Bytes) -> Result<Self, FsError> {
        match &bytes[..] {
            name if name.len() > Self::BYTES_MAX => Err(FsError::NameTooLong),
            b"" | b"." | b".." => Err(FsError::Invalid),
            name if name.contains(&b'/') || name.contains(&0) => Err(FsError::Invalid),
            _ => Ok(Self(bytes)),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.0).fmt(f)
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Place {
    pub parent: InodeId,
    pub name: Name,
}

/// Shows any bytes as one line that a terminal will not act on. A backslash is doubled, and each
/// byte of anything unprintable becomes `\xNN`, so the bytes can be recovered.
pub struct Printable<'a>(pub &'a [u8]);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let escape = |f: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            bytes.iter().try_for_each(|byte| write!(f, "\\x{byte:02x}"))
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                // These reorder or break lines of text.
                let reorders = matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
                match character {
                    '\\' => f.write_str("\\\\")?,
                    _ if character.is_control() || reorders => {
                        escape(f, character.encode_utf8(&mut [0; 4]).as_bytes())?
                    }
                    _ => f.write_char(character)?,
                }
            }
            escape(f, chunk.invalid())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{decode, encode};

    #[test]
    fn a_bad_name_is_refused_when_made_and_when_decoded() {
        for bad in [&b""[..], b".", b"..", b"a/b", b"a\0", &[b'a'; 256]] {
            assert!(Name::new(bad).is_err());
            assert!(decode::<Name>(&encode(&Bytes::copy_from_slice(bad))).is_err());
        }
        let good = Name::new([0xff; 255]).unwrap();
        assert_eq!(decode(&encode(&good)), Ok(good));
    }

    #[test]
    fn a_printed_name_cannot_drive_a_terminal() {
        let name = b"caf\xc3\xa9 \x1b[2J\n\\\xff\xe2\x80\xae";
        assert_eq!(Printable(name).to_string(), r"café \x1b[2J\x0a\\\xff\xe2\x80\xae");
    }
}
