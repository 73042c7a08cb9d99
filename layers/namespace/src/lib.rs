//! The server of one partition: the only writer of its records, which all live on a node.
//!
//! It holds nothing but a cache and what its clients can tell it again, so it can be killed at any
//! time. All its work is done in *steps*, which run one after another and never wait for a client
//! or another partition. What takes several steps on several partitions is an *errand*. This crate
//! knows nothing of disks, and never sees the data of a stripe.
#![forbid(unsafe_code)]

mod access;
mod acts;
mod changes;
mod check;
mod collector;
mod deferred;
mod effects;
mod entries;
mod errands;
mod fence;
mod header;
mod inodes;
mod intention;
mod keeper;
mod leases;
mod locks;
mod migrate;
mod names;
mod peers;
mod queries;
mod reconcile;
mod records;
mod rename;
mod requests;
mod rounds;
mod server;
mod sessions;
mod space;
mod subtree;
mod takeover;
mod trail;
mod txn;
mod warrants;
mod writes;

pub use server::{Namespace, Options, PartitionError};
