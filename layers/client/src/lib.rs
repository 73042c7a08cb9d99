//! Use a Plait file system from Rust, without a mount.
//!
//! Names and attributes come from the namespace server, and file data straight from the nodes.
//! Every change is durable when its call returns. A server that restarts is waited for, and each
//! change takes effect once. Permissions are not checked here: a holder of the cluster's key may
//! do anything. This crate knows nothing of FUSE or of disks.
//!
//! ```no_run
//! use plait_client::{Client, Folder, InodeId, Name, Owner, Place};
//! use plait_runtime::Placement;
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cluster = Folder::new("plait-data").load()?;
//! plait_runtime::run(Placement::Anywhere, async |host, _| {
//!     let client = Client::connect(&host, &cluster).await?;
//!     let place = Place { parent: InodeId::ROOT, name: Name::new("hello.txt")? };
//!     let (file, _) = client.create_file(place, 0o644.into(), Owner { user: 0, group: 0 }).await?;
//!     file.write_at(0, "Hello\n".into()).await?;
//!     file.close().await?;
//!     client.disconnect().await
//! })??;
//! # Ok(())
//! # }
//! ```
#![forbid(unsafe_code)]

mod client;
mod contents;
mod file;
mod references;
mod session;

pub use client::Client;
pub use file::File;
pub use plait_cluster::{Cluster, Folder};
pub use plait_model::{
    AttributeChanges, Attributes, Cookie, DeviceNumber, DirEntry, FsError, InodeId, Kind, Listing,
    Mode, Name, NewKind, NewNode, Owner, Place, Printable, RenameMode, SetTime, Timestamp, Usage,
};
