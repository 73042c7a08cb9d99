//! The `plait` binary with real processes, mounts and loop devices. These tests need root and the
//! tools that `tests/run` installs.
#![cfg(test)]

mod commands;
mod durability;
mod kernel;
mod lifecycle;
mod posix;
mod refusals;
mod sandbox;
