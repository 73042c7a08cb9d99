//! Mistakes that a test can plant, to show that the simulator would catch them.
//!
//! Outside this crate's tests none can be planted, and the compiler removes every trace of them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// Journal frames and superblocks stay in the device's cache.
    DroppedWriteFlush,
    /// A large write's pointers are journalled while its data is still in the device's cache.
    DroppedDataFlush,
    /// A superblock is written while its pages are still in the device's cache.
    DroppedCheckpointFlush,
    /// Data blocks are reused before their release is durable.
    EarlyDataReuse,
    /// Pages are reused while the last checkpoint still needs them.
    EarlyPageReuse,
    SkippedChecksum,
}

#[cfg(test)]
thread_local! {
    pub(crate) static PLANTED: std::cell::Cell<Option<Fault>> = const { std::cell::Cell::new(None) };
}

impl Fault {
    pub(crate) fn is_planted(self) -> bool {
        #[cfg(test)]
        return PLANTED.get() == Some(self);
        #[cfg(not(test))]
        false
    }
}
