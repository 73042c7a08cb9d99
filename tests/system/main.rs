//! The `plait` binary with real processes, mounts and loop devices. These tests need root and the
//! tools that `tests/run` installs.
#![cfg(test)]

mod commands;
mod damage;
mod durability;
mod kernel;
mod lifecycle;
mod lone_node;
mod mounts;
mod node_commands;
mod node_kills;
mod posix;
mod refusals;
mod rude_clients;
mod sandbox;
mod space;
