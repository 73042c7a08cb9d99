//! A page of pointers to other pages.
//!
//! On disk each child is `key length: u16, key, two addresses: u64, checksum: u32`, little-endian.
//! A child holds the keys from its own up to the next child's. The first child's key is empty.

use plait_blockdev::BlockAddr;
use plait_runtime::Checksum;

use super::page::{Page, split_u16};
use crate::pages::PagePtr;

const CHILD_OVERHEAD_BYTES: usize = 2 + 8 + 8 + 4;

#[derive(Clone)]
pub(crate) enum Child {
    Stored(PagePtr),
    /// Changed since the last checkpoint, as then are all the pages above it.
    Dirty(Box<Page>),
}

#[derive(Clone)]
pub(crate) struct Branch {
    pub(super) children: Vec<(Box<[u8]>, Child)>,
}

impl Branch {
    pub(super) fn decode(count: usize, mut body: &[u8]) -> Option<Self> {
        let mut children = Vec::new();
        for _ in 0..count {
            let (key_bytes, rest) = split_u16(body)?;
            let (key, rest) = rest.split_at_checked(key_bytes)?;
            let (first, rest) = rest.split_first_chunk()?;
            let (second, rest) = rest.split_first_chunk()?;
            let (checksum, rest) = rest.split_first_chunk()?;
            let ptr = PagePtr {
                addrs: [first, second].map(|addr| BlockAddr(u64::from_le_bytes(*addr))),
                checksum: Checksum(u32::from_le_bytes(*checksum)),
            };
            if !ptr.is_sound() {
                return None;
            }
            children.push((Box::<[u8]>::from(key), Child::Stored(ptr)));
            body = rest;
        }
        children.shrink_to_fit();
        let sound = children.first()?.0.is_empty() && children.is_sorted_by(|a, b| a.0 < b.0);
        sound.then_some(Self { children })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for (key, child) in &self.children {
            let Child::Stored(ptr) = child else {
                unreachable!("children are stored before their parent")
            };
            out.extend_from_slice(&(key.len() as u16).to_le_bytes());
            out.extend_from_slice(key);
            out.extend(ptr.addrs.iter().flat_map(|addr| addr.0.to_le_bytes()));
            out.extend_from_slice(&ptr.checksum.0.to_le_bytes());
        }
    }

    pub(super) fn size(&self) -> usize {
        self.children.iter().map(|(key, _)| key.len() + CHILD_OVERHEAD_BYTES).sum()
    }

    /// The index of the child that `key` belongs under.
    pub(super) fn route(&self, key: &[u8]) -> usize {
        self.children.partition_point(|(first, _)| **first <= *key) - 1
    }

    /// Moves the upper half to a new page, and returns it with the key that separates the two.
    pub(super) fn split(&mut self) -> (Box<[u8]>, Self) {
        let mut left = self.size() / 2;
        let lower = self.children.iter().take_while(|(key, _)| {
            left = left.saturating_sub(key.len() + CHILD_OVERHEAD_BYTES);
            left > 0
        });
        let mut children = self.children.split_off(lower.count());
        (std::mem::take(&mut children[0].0), Self { children })
    }

    pub(super) fn append(&mut self, separator: Box<[u8]>, mut upper: Self) {
        upper.children[0].0 = separator;
        self.children.append(&mut upper.children);
    }

    /// Drops a child. Its neighbour takes over its keys.
    pub(super) fn remove(&mut self, index: usize) {
        self.children.remove(index);
        if let Some((first, _)) = self.children.first_mut() {
            *first = Box::default();
        }
    }
}
