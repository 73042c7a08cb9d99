//! The format of an archive: a snapshot, or its change from another, as one stream of [`Record`]s.
//!
//! It is written and read strictly in order. This crate does no I/O, and knows nothing of clusters.

#![forbid(unsafe_code)]

mod frames;
mod record;
#[cfg(test)]
mod tests;

pub use frames::{Damage, Decoder, Encoder};
pub use record::{Handle, Heading, Record, Spot, Traits};
