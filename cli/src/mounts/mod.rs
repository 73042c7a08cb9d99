//! A cluster's mounts on this host: the one that `up` supervises, and those of `plait mount`.
//!
//! Each is one process, which [`serve`]s it and keeps a record of itself in the [`registry`].
//! Whoever wants a mount gone signals that process, and reads from the record how it ended. A mount
//! [by a token](by_token) stands apart from all that.

mod by_token;
mod mount;
pub(crate) mod paths;
pub(crate) mod point;
pub(crate) mod registry;
pub(crate) mod serve;
pub(crate) mod stop;
pub(crate) mod sync;
mod umount;

pub(crate) use mount::{end_with_supervisor, mount};
pub(crate) use umount::umount;
