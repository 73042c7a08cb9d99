//! A real node, namespace server and clients in one thread, on a simulated disk and network and in
//! virtual time. A seed replays a run.
#![cfg(test)]

mod faults;
mod fsck;
mod model;
mod sharing;
mod world;
