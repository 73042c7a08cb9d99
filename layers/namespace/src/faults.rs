//! A rule that a test can break, to show that its checker would catch that.
//!
//! Without the feature `faults` it cannot be broken, and the compiler removes every trace of this.

#[cfg(feature = "faults")]
thread_local! {
    /// Has this thread's servers commit transactions whatever those have read.
    pub static SKIPS_VALIDATION: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

pub(crate) fn skips_validation() -> bool {
    #[cfg(feature = "faults")]
    return SKIPS_VALIDATION.get();
    #[cfg(not(feature = "faults"))]
    false
}
