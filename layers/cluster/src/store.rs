//! Where the map is kept. All that the cluster needs of it is a test-and-set.

use std::cell::RefCell;

use plait_netproto::node::Epoch;
use plait_runtime::Pending;
use serde::{Deserialize, Serialize};

use crate::{ClusterMap, Folder};

/// Says what failed and where, for a person.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

/// A call ends within a few seconds, and may be dropped before that.
pub trait Store {
    /// The latest map, which has no [flaw](ClusterMap::flaw).
    fn load(&self) -> Pending<'_, Result<ClusterMap, StoreError>>;

    /// Stores `next` durably if the latest map has the epoch `from`, and says whether it did. After
    /// an error it may have.
    fn swap<'a>(
        &'a self,
        from: Epoch,
        next: &'a ClusterMap,
    ) -> Pending<'a, Result<bool, StoreError>>;
}

/// For one host: the file in the cluster's folder. Only the supervisor's process may have one.
pub struct FolderStore {
    folder: Folder,
    latest: RefCell<ClusterMap>,
}

impl FolderStore {
    /// `map` is what the folder holds.
    pub fn new(folder: Folder, map: ClusterMap) -> Self {
        Self { folder, latest: RefCell::new(map) }
    }
}

impl Store for FolderStore {
    fn load(&self) -> Pending<'_, Result<ClusterMap, StoreError>> {
        Box::pin(async { Ok(self.latest.borrow().clone()) })
    }

    fn swap<'a>(
        &'a self,
        from: Epoch,
        next: &'a ClusterMap,
    ) -> Pending<'a, Result<bool, StoreError>> {
        Box::pin(async move {
            if self.latest.borrow().epoch != from {
                return Ok(false);
            }
            self.folder.save_map(next).map_err(|error| StoreError(error.to_string()))?;
            self.latest.replace(next.clone());
            Ok(true)
        })
    }
}
