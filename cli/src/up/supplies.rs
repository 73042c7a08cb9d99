//! The blank devices or new images that a new host's nodes get.

use std::path::PathBuf;

use anyhow::ensure;

use super::Request;
use crate::format::{self, Blank, IMAGE_SIZE};
use crate::home::Home;
use crate::settings::image_name;
use crate::size::Size;

pub(super) struct Supplies {
    nodes: u8,
    source: Source,
}

enum Source {
    Images(Size),
    Devices(Vec<Blank>),
}

impl Supplies {
    /// Changes nothing.
    pub(super) fn check(request: &Request<'_>, nodes: u8) -> anyhow::Result<Self> {
        let Request { home, options, devices, .. } = request;
        if devices.is_empty() {
            let size = options.size.unwrap_or(IMAGE_SIZE);
            let nearest = home.path().ancestors().find(|folder| folder.exists());
            format::check_images(nearest.unwrap_or(home.path()), size, nodes)?;
            return Ok(Self { nodes, source: Source::Images(size) });
        }
        ensure!(
            devices.len() >= nodes.into(),
            "{nodes} nodes need a device each, and there are {}; name more with --device, or choose fewer --nodes and --copies",
            devices.len()
        );
        let blanks = devices.iter().map(|path| Blank::check(path, options.force));
        Ok(Self { nodes, source: Source::Devices(blanks.collect::<Result<_, _>>()?) })
    }

    /// The files that [`deal`](Self::deal) makes in the cluster's folder.
    pub(super) fn images(&self) -> Vec<PathBuf> {
        match self.source {
            Source::Images(_) => (0..self.nodes.into()).map(image_name).collect(),
            Source::Devices(_) => Vec::new(),
        }
    }

    /// Each node's devices, with their space set aside and nothing erased yet.
    pub(super) fn deal(self, home: &Home) -> anyhow::Result<Vec<Vec<Blank>>> {
        let images = self.images().into_iter().map(|name| home.path().join(name));
        let blanks = match self.source {
            Source::Images(size) => {
                images.map(|path| Blank::new_image(&path, size)).collect::<Result<_, _>>()?
            }
            Source::Devices(blanks) => blanks,
        };
        let mut hands: Vec<_> = (0..self.nodes).map(|_| Vec::new()).collect();
        for (blank, turn) in blanks.into_iter().zip((0..hands.len()).cycle()) {
            blank.reserve_space()?;
            hands[turn].push(blank);
        }
        Ok(hands)
    }
}
