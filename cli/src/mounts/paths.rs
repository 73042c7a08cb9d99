//! Paths that a user gives, which may lead into one of the cluster's mounts.

use std::path::{Component, Path, PathBuf};

use anyhow::{bail, ensure};
use plait_client::TreeName;

use super::registry;
use crate::home::{self, Home};

pub(crate) struct Whereabouts {
    /// From the cluster's root.
    pub path: PathBuf,
    /// What the mount shows, if that is not main.
    pub tree: Option<TreeName>,
}

impl Whereabouts {
    /// `None` unless the path leads into a mount.
    pub(crate) fn in_mount(home: &Home, path: &Path) -> anyhow::Result<Option<Self>> {
        let mut mounts = registry::list(home)?;
        mounts.retain(registry::Record::is_mounted);
        // A link at the end is itself what is meant, unless it lies outside and leads in.
        let link_kept = std::path::absolute(path).ok().and_then(|absolute| {
            Some(home::canonical(absolute.parent()?).ok()?.join(absolute.file_name()?))
        });
        for on_host in link_kept.into_iter().chain(home::canonical(path).ok()) {
            for mount in &mounts {
                if let Ok(within) = on_host.strip_prefix(&mount.path) {
                    return Ok(Some(Self {
                        path: Path::new("/").join(within),
                        tree: mount.tree.clone(),
                    }));
                }
            }
        }
        Ok(None)
    }

    /// Translates a path that leads into a mount. Any other is the cluster's own.
    pub(crate) fn of(home: &Home, path: &Path) -> anyhow::Result<Self> {
        if let Some(found) = Self::in_mount(home, path)? {
            return Ok(found);
        }
        // Or `.` in the wrong folder would mean everything.
        ensure!(
            !matches!(path.components().next(), Some(Component::CurDir | Component::ParentDir)),
            "{path:?} is in no mount of this cluster; give a path from the cluster's root, starting with /"
        );
        Ok(Self { path: path.into(), tree: None })
    }

    /// For a command that acts on main alone.
    pub(crate) fn in_main(home: &Home, path: &Path) -> anyhow::Result<Self> {
        let found = Self::of(home, path)?;
        if let Some(tree) = &found.tree {
            bail!("{path:?} is in a mount of {tree}; give a path in the live tree");
        }
        Ok(found)
    }

    /// With one `/` before each name, or `/` alone for the root.
    pub(crate) fn plain_path(&self) -> anyhow::Result<Vec<u8>> {
        ensure!(
            self.path.components().all(|part| part != Component::ParentDir),
            "a path in the cluster cannot have `..` in it"
        );
        let plain: PathBuf = Path::new("/").join(&self.path).components().collect();
        Ok(plain.into_os_string().into_encoded_bytes())
    }
}
