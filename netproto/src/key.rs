//! The secret that the members of a cluster share.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

const KEY_BYTES: usize = 32;

#[derive(Clone)]
pub struct Key([u8; KEY_BYTES]);

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot use the key file {path:?} ({cause}); run this as the cluster's owner")]
    Io { path: PathBuf, cause: io::Error },
    #[error("other users can access the key file {0:?}; run `chmod 600` on it")]
    Exposed(PathBuf),
    #[error("the key file {0:?} does not hold 64 hexadecimal digits; restore it from a copy")]
    Malformed(PathBuf),
}

impl Key {
    pub fn new(bytes: [u8; KEY_BYTES]) -> Self {
        Self(bytes)
    }

    /// Writes a random key to a new file that only its owner can read.
    pub fn create(path: &Path) -> Result<Self, KeyError> {
        let create = || {
            let mut bytes = [0; KEY_BYTES];
            getrandom::fill(&mut bytes).map_err(io::Error::other)?;
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            writeln!(file, "{}", hex::encode(bytes))?;
            file.sync_all().map(|()| Self(bytes))
        };
        create().map_err(|cause| KeyError::Io { path: path.into(), cause })
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let failed = |cause| KeyError::Io { path: path.into(), cause };
        let file = File::open(path).map_err(failed)?;
        if file.metadata().map_err(failed)?.permissions().mode() & 0o077 != 0 {
            return Err(KeyError::Exposed(path.into()));
        }
        let (mut text, mut bytes) = (Vec::new(), [0; KEY_BYTES]);
        file.take(1024).read_to_end(&mut text).map_err(failed)?;
        hex::decode_to_slice(text.trim_ascii(), &mut bytes)
            .map_err(|_| KeyError::Malformed(path.into()))?;
        Ok(Self(bytes))
    }

    /// Proves knowledge of the key, for this transcript only.
    pub(crate) fn prove(&self, transcript: &[&[u8]]) -> [u8; 32] {
        self.mac(transcript).finalize().into_bytes().into()
    }

    pub(crate) fn accepts(&self, transcript: &[&[u8]], proof: &[u8; 32]) -> bool {
        self.mac(transcript).verify_slice(proof).is_ok()
    }

    fn mac(&self, transcript: &[&[u8]]) -> Hmac<Sha256> {
        let mac = Hmac::new_from_slice(&self.0).expect("HMAC takes a key of any length");
        transcript.iter().fold(mac, Mac::chain_update)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_loads_only_while_it_is_private() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        let key = Key::create(&path).unwrap();
        assert_eq!(Key::load(&path).unwrap().0, key.0);
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o640)).unwrap();
        assert!(matches!(Key::load(&path), Err(KeyError::Exposed(_))));
    }
}
