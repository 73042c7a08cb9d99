//! Which inodes' ACLs the kernel may have cached.
//!
//! It keeps an ACL with no timeout, and forgets it only before it asks for the inode's attributes.
//! So for these inodes, the attributes that come with a name must not spare it that question.

use std::cell::RefCell;

use plait_client::InodeId;

const BITS: u32 = 20;

/// A bit for each hash. A false alarm costs one request.
#[derive(Default)]
pub(crate) struct CachedAcls(RefCell<Vec<u64>>);

impl CachedAcls {
    pub(crate) fn note(&self, id: InodeId) {
        let (mut words, (word, bit)) = (self.0.borrow_mut(), position(id));
        words.resize(1 << (BITS - 6), 0);
        words[word] |= bit;
    }

    pub(crate) fn may_have(&self, id: InodeId) -> bool {
        let (word, bit) = position(id);
        self.0.borrow().get(word).is_some_and(|word| word & bit != 0)
    }
}

fn position(id: InodeId) -> (usize, u64) {
    let hash = id.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - BITS);
    ((hash / 64) as usize, 1 << (hash % 64))
}
