//! The server of one partition: the only writer of its records, which all live on a node.
//!
//! It holds nothing but a cache and its clients' open files, so it can be killed at any time.
//! Reads are served side by side from what is durable. Changes run one after another, in rounds
//! that each become one batch on the node. This crate knows nothing of disks, and never sees the
//! data of a stripe.
#![forbid(unsafe_code)]

mod attributes;
mod check;
mod collector;
mod header;
mod names;
mod queries;
mod records;
mod rename;
mod rounds;
mod server;
mod sessions;
mod step;
mod txn;
mod writes;

pub use server::{Namespace, Options, PartitionError};
