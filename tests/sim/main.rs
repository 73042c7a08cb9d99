//! A real node, namespace servers and clients in one thread, on a simulated disk and network and in
//! virtual time. A seed replays a run.
#![cfg(test)]

mod access;
mod archives;
mod calls;
mod cost;
mod crashes;
mod faults;
mod fsck;
mod healing;
mod landings;
mod leases;
mod losses;
mod machines;
mod merges;
mod mirrors;
mod model;
mod operator;
mod path_locks;
mod proxies;
mod read_ahead;
mod refusals;
mod serial;
mod sharing;
mod sites;
mod snapshots;
mod space;
mod splits;
mod transactions;
mod trees;
mod world;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
