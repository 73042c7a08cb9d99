//! A cluster's NFS gateways on this host: the one that `up` supervises, and those of `plait nfs`.

mod command;
pub(crate) mod registry;
pub(crate) mod serve;
pub(crate) mod settings;

pub(crate) use command::{Options, run};
