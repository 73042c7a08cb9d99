//! Clusters of four partitions, and the suites of checks in `tests/programs` that run on them.

use crate::sandbox::Sandbox;

/// For scripts: takes the cluster down and up, which leaves nothing in any cache.
pub(crate) const RESTART: &str = "plait down; plait up --detach; plait fsck";

/// For scripts: takes a suite, its directories and options, as `check.py` describes.
pub(crate) const CHECK: &str = r#"python3 -B "$REPOSITORY/tests/programs/check.py""#;

/// With a cluster that is mounted at `mnt`.
pub(crate) fn mounted_once(size: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!("plait up --detach --mount mnt --size {size} --partitions 4"));
    sandbox
}

/// With a cluster that is mounted at `mnt` and at `two`.
pub(crate) fn mounted_twice(size: &str) -> Sandbox {
    let sandbox = mounted_once(size);
    sandbox.sh("mkdir two; plait mount two --detach");
    sandbox
}
