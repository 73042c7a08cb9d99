//! Bounds the memory that a server's clients can tie up, each by itself and all together.
//!
//! A request *weighs* about what it and its reply take in memory, from when it is read until the
//! reply has been sent. A connection is not read while its next request would be over a limit.

use std::cell::Cell;

use plait_runtime::Signal;

/// What any request weighs besides its bytes; it keeps their number on a connection under 1,024.
pub const REQUEST_WEIGHT: usize = 16 << 10;
const CONNECTION_WEIGHT_MAX: usize = 16 << 20;
const SERVER_WEIGHT_MAX: usize = 128 << 20;
/// A connection may weigh this much whatever the others do.
const ALLOWANCE: usize = 64 << 10;

/// The weight of one connection, or of all.
#[derive(Default)]
pub struct Scale {
    weight: Cell<usize>,
    pub lighter: Signal,
}

impl Scale {
    pub fn weight(&self) -> usize {
        self.weight.get()
    }

    pub fn connection_has_room(&self) -> bool {
        self.weight() < CONNECTION_WEIGHT_MAX
    }

    pub fn server_has_room(&self, connection: &Self, weight: usize) -> bool {
        self.weight() < SERVER_WEIGHT_MAX || connection.weight() + weight <= ALLOWANCE
    }

    pub fn add(&self, weight: usize) {
        self.weight.update(|total| total + weight);
    }

    pub fn subtract(&self, weight: usize) {
        self.weight.update(|total| total - weight);
        if self.weight() < SERVER_WEIGHT_MAX {
            self.lighter.notify();
        }
    }
}
