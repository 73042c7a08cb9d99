//! A real node, namespace servers and clients in one thread, on a simulated disk and network and in
//! virtual time. A seed replays a run.
#![cfg(test)]

mod access;
mod calls;
mod cost;
mod crashes;
mod faults;
mod fsck;
mod leases;
mod losses;
mod machines;
mod model;
mod refusals;
mod sharing;
mod space;
mod world;
