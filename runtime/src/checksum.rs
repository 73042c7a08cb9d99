//! CRC32C, the one checksum of every format and frame.

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Checksum(pub u32);

impl Checksum {
    pub fn of(bytes: &[u8]) -> Self {
        Self(crc_fast::crc32_iscsi(bytes))
    }

    /// The checksum of what this one covers followed by `bytes`.
    pub fn and(self, bytes: &[u8]) -> Self {
        if bytes.is_empty() {
            return self;
        }
        let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!self.0).into());
        digest.update(bytes);
        Self(digest.finalize() as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_standard_check_value_whole_or_in_parts() {
        assert_eq!(Checksum::of(b"123456789"), Checksum(0xe306_9283));
        assert_eq!(Checksum::of(b"1234").and(b"56789"), Checksum(0xe306_9283));
    }
}
