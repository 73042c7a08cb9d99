//! Page-aligned memory for direct I/O, recycled within each thread.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;

/// Every [`Buffer`] starts at a multiple of this, which satisfies O_DIRECT on any usable device.
pub const ALIGNMENT_BYTES: usize = 4096;

/// Sizes of 4 KiB to 4 MiB, in powers of two, are recycled.
const CLASSES: usize = 11;
/// The most idle memory that one thread keeps.
const POOL_BYTES_MAX: usize = 32 << 20;

#[derive(Default)]
struct Pool {
    idle: [Vec<Vec<u8>>; CLASSES],
    bytes: usize,
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

/// An aligned run of bytes whose address does not change when the buffer moves.
#[derive(Default)]
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    len: usize,
}

impl Buffer {
    /// A buffer that may still hold an earlier user's bytes: overwrite all that you pass on.
    pub fn recycled(len: usize) -> Self {
        let class = class_of(len);
        let idle = POOL.with_borrow_mut(|pool| {
            let memory = pool.idle.get_mut(class)?.pop()?;
            pool.bytes -= memory.len();
            Some(memory)
        });
        let memory = idle.unwrap_or_else(|| vec![0; (ALIGNMENT_BYTES << class) + ALIGNMENT_BYTES]);
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT_BYTES;
        Self { memory, start, len }
    }

    pub fn zeroed(len: usize) -> Self {
        Self::padded(&[], len)
    }

    /// A copy of `bytes`, followed by zeros up to `len`.
    pub fn padded(bytes: &[u8], len: usize) -> Self {
        let mut buffer = Self::recycled(len);
        buffer[..bytes.len()].copy_from_slice(bytes);
        buffer[bytes.len()..].fill(0);
        buffer
    }

    /// Shares the buffer without copying it.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

fn class_of(len: usize) -> usize {
    len.div_ceil(ALIGNMENT_BYTES).next_power_of_two().ilog2() as usize
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let memory = std::mem::take(&mut self.memory);
        let class = class_of(self.len);
        // The pool is gone while the thread exits; the memory is then simply freed.
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            if !memory.is_empty() && class < CLASSES && pool.bytes + memory.len() <= POOL_BYTES_MAX
            {
                pool.bytes += memory.len();
                pool.idle[class].push(memory);
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.len]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.len]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_of_any_size_are_aligned() {
        for len in [0, 1, 4096, 4097, 1 << 20, (4 << 20) + 1] {
            let buffer = Buffer::recycled(len);
            assert_eq!((buffer.len(), buffer.as_ptr().addr() % ALIGNMENT_BYTES), (len, 0));
        }
    }

    #[test]
    fn padding_hides_an_earlier_users_bytes() {
        Buffer::recycled(4096).fill(7);
        assert_eq!(&Buffer::padded(b"ab", 5)[..], b"ab\0\0\0");
    }
}
