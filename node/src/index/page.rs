//! One block of the index: `kind: u16, entries: u16`, little-endian, then the entries, then zeros.

use plait_blockdev::BLOCK_BYTES;

use super::branch::Branch;
use super::leaf::Leaf;

const HEADER_BYTES: usize = 4;
/// The room for entries.
pub(super) const CAPACITY: usize = BLOCK_BYTES - HEADER_BYTES;
const LEAF: usize = 1;
const BRANCH: usize = 2;

#[derive(Clone)]
pub(crate) enum Page {
    Leaf(Leaf),
    Branch(Branch),
}

impl Default for Page {
    fn default() -> Self {
        Self::Leaf(Leaf::default())
    }
}

impl Page {
    pub(crate) fn decode(block: &[u8]) -> Option<Self> {
        let (kind, rest) = split_u16(block)?;
        let (count, body) = split_u16(rest)?;
        match kind {
            LEAF => Leaf::decode(count, body).map(Self::Leaf),
            BRANCH => Branch::decode(count, body).map(Self::Branch),
            _ => None,
        }
    }

    /// The block, without its trailing zeros.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(HEADER_BYTES + self.size());
        let (kind, count) = match self {
            Self::Leaf(leaf) => (LEAF, leaf.len()),
            Self::Branch(branch) => (BRANCH, branch.children.len()),
        };
        out.extend([kind, count].into_iter().flat_map(|field| (field as u16).to_le_bytes()));
        match self {
            Self::Leaf(leaf) => out.extend_from_slice(leaf.bytes()),
            Self::Branch(branch) => branch.encode(&mut out),
        }
        assert!(out.len() <= BLOCK_BYTES, "an overfull page is split at once");
        out
    }

    /// The bytes that the entries take.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.bytes().len(),
            Self::Branch(branch) => branch.size(),
        }
    }

    /// Takes over the entries of the next page of the same level.
    pub(super) fn append(&mut self, separator: Box<[u8]>, upper: Self) {
        match (self, upper) {
            (Self::Leaf(lower), Self::Leaf(upper)) => lower.append(&upper),
            (Self::Branch(lower), Self::Branch(upper)) => lower.append(separator, upper),
            _ => unreachable!("all leaves are at one depth"),
        }
    }
}

pub(super) fn split_u16(bytes: &[u8]) -> Option<(usize, &[u8])> {
    let (field, rest) = bytes.split_first_chunk()?;
    Some((u16::from_le_bytes(*field).into(), rest))
}
