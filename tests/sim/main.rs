//! A real node, namespace servers and clients in one thread, on a simulated disk and network and in
//! virtual time. A seed replays a run.
#![cfg(test)]

mod access;
mod archives;
mod budgets;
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
mod overwrites;
mod path_locks;
mod proxies;
mod read_ahead;
mod refusals;
mod rosters;
mod serial;
mod sharing;
mod shifts;
mod sites;
mod snapshots;
mod space;
mod splits;
mod transactions;
mod trees;
mod world;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
