//! Several clusters in one simulation, each with its replicator.

mod convergence;
mod federation;
mod membership;
mod orderings;
mod owned;
mod transfers;
mod upkeep;
