//! Disks as arrays of 4 KiB blocks: block devices and image files through O_DIRECT, and a
//! simulated disk behind the same [`Disk`] interface.
//!
//! This crate knows nothing of what the blocks hold, beyond recognising other people's formats so
//! that they are not overwritten.

mod block;
mod contents;
mod device;
#[allow(unsafe_code)]
mod discard;
mod disk;
#[allow(unsafe_code)]
mod geometry;
mod image;
mod sim;

pub use block::{BLOCK_BYTES, BlockAddr, BlockPtr, Run, block_checksum};
pub use contents::{Contents, is_blank, signature, survey};
pub use device::{Device, DeviceError};
pub use disk::{Access, Disk, DiskError, Durability};
pub use geometry::Geometry;
pub use image::{check_image_folder, create_image};
pub use sim::{Mishap, SimDisk};
