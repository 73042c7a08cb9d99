//! The plans that keep main and a site's registers in step.
//!
//! | Plan        | Reads                        | Writes                                        |
//! |-------------|------------------------------|-----------------------------------------------|
//! | [`note`]    | main's change index          | a list of those inodes                        |
//! | [`capture`] | what main has changed        | a version of each, and the log                |
//! | [`absorb`]  | an inbox                     | the joined registers, the log, and main       |
//! | [`trim`]    | the log's oldest part        | its removal, and that of its delete markers   |

mod absorb;
mod capture;
mod clerk;
mod forks;
mod joined;
mod settle;
mod targets;
mod trim;

pub(crate) use absorb::{Absorbed, absorb};
pub(crate) use capture::{capture, note};
pub(crate) use trim::trim;
