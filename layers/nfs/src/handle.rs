//! File handles. One means the same to every gateway of its cluster, for as long as its inode lives.
//!
//! | Bytes | Field                                          |
//! |-------|------------------------------------------------|
//! | 4     | the format, 1                                  |
//! | 8     | the export                                     |
//! | 8     | the tree                                       |
//! | 8     | the inode, whose number is never used again    |
//! | 16    | SipHash-2-4 of all that, under a cluster's key |

use bytes::{Buf, BufMut, Bytes};
use plait_model::{InodeId, TreeId};
use plait_netproto::Key;
use siphasher::sip128::SipHasher24;

use crate::export::ExportId;
use crate::status::Status;
use crate::xdr::{Decode, Decoder, Encode, Garbage, Opaque};

pub(crate) const HANDLE_BYTES: usize = BODY_BYTES + 16;
const BODY_BYTES: usize = 28;
const FORMAT: u32 = 1;
/// The protocol's.
const BYTES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handle {
    pub export: ExportId,
    pub tree: TreeId,
    pub inode: InodeId,
}

/// A handle as a client has it.
#[derive(Hash)]
pub(crate) struct Sealed(Bytes);

pub(crate) struct Sealer(SipHasher24);

impl Sealer {
    pub(crate) fn new(key: &Key) -> Self {
        Self(SipHasher24::new_with_key(&key.for_handles().as_chunks().0[0]))
    }

    pub(crate) fn seal(&self, handle: Handle) -> Sealed {
        let mut bytes = Vec::with_capacity(HANDLE_BYTES);
        bytes.put_u32(FORMAT);
        [handle.export.0, handle.tree.0, handle.inode.0]
            .into_iter()
            .for_each(|it| bytes.put_u64(it));
        bytes.put_u128(self.mac(&bytes));
        Sealed(bytes.into())
    }

    pub(crate) fn open(&self, Sealed(bytes): &Sealed) -> Result<Handle, Status> {
        let mut rest = &bytes[..];
        if rest.len() != HANDLE_BYTES || rest.get_u32() != FORMAT {
            return Err(Status::BadHandle);
        }
        let (export, tree) = (ExportId(rest.get_u64()), TreeId(rest.get_u64()));
        let handle = Handle { export, tree, inode: InodeId(rest.get_u64()) };
        // It may well be of a cluster that was at this address before. Whole words are compared, so
        // the time tells nothing.
        if rest.get_u128() == self.mac(&bytes[..BODY_BYTES]) {
            Ok(handle)
        } else {
            Err(Status::Stale)
        }
    }

    fn mac(&self, body: &[u8]) -> u128 {
        self.0.hash(body).as_u128()
    }
}

impl Decode for Sealed {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        input.opaque(BYTES_MAX).map(Self)
    }
}

impl Encode for Sealed {
    fn encode(&self, out: &mut Vec<u8>) {
        Opaque(&self.0).encode(out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handle_opens_only_whole_and_in_its_own_cluster() {
        let [own, other] = [1, 2].map(|byte| Sealer::new(&Key::new([byte; 32])));
        let handle = Handle { export: ExportId(3), tree: TreeId(4), inode: InodeId(5) };
        let sealed = own.seal(handle);
        assert_eq!((own.open(&sealed), other.open(&sealed)), (Ok(handle), Err(Status::Stale)));
        for bit in 0..HANDLE_BYTES * 8 {
            let mut bytes = sealed.0.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(own.open(&Sealed(bytes.into())).is_err(), "bit {bit}");
            assert!(own.open(&Sealed(sealed.0.slice(..bit / 8))).is_err());
        }
    }
}
