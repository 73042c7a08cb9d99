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

/// How many buffers of each class an arena has: 1 MiB in all.
const ARENA_BUFFERS: [usize; CLASSES] = [96, 16, 8, 4, 4, 0, 0, 0, 0, 0, 0];

#[derive(Default)]
struct Pool {
    idle: [Vec<Vec<u8>>; CLASSES],
    bytes: usize,
    arena: Option<Arena>,
    idle_in_arena: [Vec<&'static mut [u8]>; CLASSES],
}

thread_local! {
    static POOL: RefCell<Pool> = RefCell::default();
}

/// The addresses of the buffers that a thread uses first, for its ring to register.
///
/// They are never freed. If other memory came to lie there, the kernel would go on using the pages
/// that it had pinned.
#[derive(Clone, Copy)]
pub(crate) struct Arena {
    pub start: usize,
    pub bytes: usize,
}

impl Arena {
    pub(crate) fn of_this_thread() -> Self {
        POOL.with_borrow_mut(|Pool { arena, idle_in_arena, .. }| {
            *arena.get_or_insert_with(|| Self::carve(idle_in_arena))
        })
    }

    fn carve(idle: &mut [Vec<&'static mut [u8]>; CLASSES]) -> Self {
        let classes =
            (0..CLASSES).flat_map(|class| std::iter::repeat_n(class, ARENA_BUFFERS[class]));
        let bytes: usize = classes.clone().map(|class| ALIGNMENT_BYTES << class).sum();
        let memory = vec![0; bytes + ALIGNMENT_BYTES].leak();
        let skip = padding(memory);
        let mut rest = &mut memory[skip..];
        let start = rest.as_mut_ptr().expose_provenance();
        for class in classes {
            let buffer;
            (buffer, rest) = rest.split_at_mut(ALIGNMENT_BYTES << class);
            idle[class].push(buffer);
        }
        Self { start, bytes }
    }

    /// No buffer lies partly in an arena.
    pub(crate) fn holds(self, bytes: &[u8]) -> bool {
        (self.start..self.start + self.bytes).contains(&bytes.as_ptr().addr())
    }
}

/// An aligned run of bytes whose address does not change when the buffer moves.
#[derive(Default)]
pub struct Buffer {
    memory: Memory,
    len: usize,
}

#[derive(Default)]
enum Memory {
    #[default]
    None,
    /// Longer than its class by the alignment.
    Heap(Vec<u8>),
    Arena(&'static mut [u8]),
}

impl Buffer {
    /// A buffer that may still hold an earlier user's bytes: overwrite all that you pass on.
    pub fn recycled(len: usize) -> Self {
        let class = class_of(len);
        let idle = POOL.with_borrow_mut(|pool| {
            if let Some(memory) = pool.idle_in_arena.get_mut(class)?.pop() {
                return Some(Memory::Arena(memory));
            }
            let memory = pool.idle[class].pop()?;
            pool.bytes -= memory.len();
            Some(Memory::Heap(memory))
        });
        let fresh = || Memory::Heap(vec![0; (ALIGNMENT_BYTES << class) + ALIGNMENT_BYTES]);
        Self { memory: idle.unwrap_or_else(fresh), len }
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

/// How far into `memory` its first aligned byte is.
fn padding(memory: &[u8]) -> usize {
    memory.as_ptr().addr().wrapping_neg() % ALIGNMENT_BYTES
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let (memory, class) = (std::mem::take(&mut self.memory), class_of(self.len));
        // The pool is gone while the thread exits; the memory is then simply freed.
        let _ = POOL.try_with(|pool| {
            let mut pool = pool.borrow_mut();
            match memory {
                Memory::Arena(memory) => pool.idle_in_arena[class].push(memory),
                Memory::Heap(memory)
                    if class < CLASSES && pool.bytes + memory.len() <= POOL_BYTES_MAX =>
                {
                    pool.bytes += memory.len();
                    pool.idle[class].push(memory);
                }
                Memory::Heap(_) | Memory::None => {}
            }
        });
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::None => &[],
            Memory::Heap(memory) => &memory[padding(memory)..][..self.len],
            Memory::Arena(memory) => &memory[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::None => &mut [],
            Memory::Heap(memory) => {
                let start = padding(memory);
                &mut memory[start..][..self.len]
            }
            Memory::Arena(memory) => &mut memory[..self.len],
        }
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
