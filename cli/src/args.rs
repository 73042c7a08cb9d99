//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use plait_cluster::ClusterMap;

use crate::cache_settings::{self, CacheSettings};
use crate::node_settings::NodeSettings;
use crate::roles::Role;
use crate::size::Size;

/// A distributed POSIX file system on raw disks.
#[derive(Parser)]
#[command(name = "plait", version)]
pub(crate) struct Arguments {
    /// The folder with the cluster's settings, key, logs and image files
    #[arg(
        long,
        value_name = "DIR",
        env = "PLAIT_CLUSTER",
        default_value = "./plait-data",
        global = true
    )]
    pub cluster: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Create the cluster or reopen it, and mount it
    #[command(after_help = "Example: plait up --size 20G --mount ~/plait --detach")]
    Up(Up),
    /// Sync, unmount and stop the cluster
    #[command(after_help = "Example: plait --cluster /srv/plait down")]
    Down,
    /// Mount the running cluster at a further place
    #[command(after_help = "Example: plait mount /mnt/second --detach")]
    Mount(Mount),
    /// Make a mount's changes durable, and unmount it
    #[command(after_help = "Example: plait umount /mnt/second")]
    Umount {
        /// One of the cluster's mount points on this host
        path: PathBuf,
    },
    /// Show the cluster's health, processes, devices and space
    #[command(after_help = "Example: plait status --json")]
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Copy local files into the cluster, with no mount
    #[command(after_help = "Example: plait put -r photos /")]
    Put(Copy),
    /// Copy files out of the cluster, with no mount
    #[command(after_help = "Example: plait get -r /photos restored")]
    Get(Copy),
    /// List a directory of the cluster, with no mount
    #[command(after_help = "Example: plait ls -l /photos")]
    Ls(Ls),
    /// Move a file, or a directory and all below it, to another partition while it is in use
    #[command(after_help = "Example: plait migrate /photos --to 2")]
    Migrate(Migrate),
    /// Check the running cluster's invariants
    #[command(after_help = "Example: plait fsck")]
    Fsck {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Verify every block of the running node, repair what can be, and name what is lost
    #[command(after_help = "Example: plait scrub")]
    Scrub(Scrub),
    /// Make a disk or an image file into an empty device for `plait node`
    #[command(after_help = "Example: plait format --size 2G disk.img")]
    Format(Format),
    /// Run a storage node by itself, with no file system above it
    #[command(after_help = "Example: plait node disk.img")]
    Node(Node),
    /// Report on a stopped device: superblocks, journal, open intentions, space and damage
    #[command(after_help = "Example: plait inspect plait-data/disk-0.img")]
    Inspect(Inspect),
    /// Measure a node or a mounted directory
    #[command(subcommand)]
    Bench(Bench),
    /// One of the processes that `up` supervises
    #[command(hide = true)]
    Role {
        role: Role,
        index: u8,
        #[arg(long)]
        supervisor: i32,
    },
    /// The process that syncs a mount which is to stop
    #[command(hide = true)]
    SyncMount { path: PathBuf },
    /// The process that has the kernel drop a mount's cached pages
    #[command(hide = true)]
    Invalidate,
}

#[derive(Args)]
pub(crate) struct Up {
    /// Where to mount, now and from now on [default: DIR/mnt]
    #[arg(long, value_name = "PATH")]
    pub mount: Option<PathBuf>,
    /// Run without a mount this time, as on a host without FUSE
    #[arg(long, conflicts_with = "mount")]
    pub no_mount: bool,
    /// The size of a new cluster's image file, such as 512m or 20GiB [default: 8G]
    #[arg(long)]
    pub size: Option<Size>,
    /// A blank block device or image file to use in place of a new image; may be repeated
    #[arg(long = "device", value_name = "PATH")]
    pub devices: Vec<PathBuf>,
    /// How many namespace servers a new cluster has, from 1 to 64 [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=ClusterMap::PARTITIONS_MAX as i64))]
    pub partitions: Option<u8>,
    /// Erase the devices of a new cluster even if they hold something
    #[arg(long, requires = "devices")]
    pub force: bool,
    /// Return once the cluster is usable, and leave it running
    #[arg(long)]
    pub detach: bool,
    /// This is the process that `--detach` left running
    #[arg(long, hide = true)]
    pub detached: bool,
    #[command(flatten)]
    pub caches: CacheSettings,
    #[command(flatten)]
    pub node: NodeSettings,
}

#[derive(Args)]
pub(crate) struct Mount {
    /// An empty folder, which is made if need be
    pub path: PathBuf,
    /// Memory for this mount's cache, from 1M to 64G [default: the cluster's --mount-cache]
    #[arg(long, value_name = "SIZE", value_parser = cache_settings::parse)]
    pub cache: Option<Size>,
    /// Return once the mount is usable, and leave it running
    #[arg(long)]
    pub detach: bool,
    /// This is the process that `--detach` left running
    #[arg(long, hide = true)]
    pub detached: bool,
}

#[derive(Args)]
pub(crate) struct Format {
    /// A block device or an image file
    pub device: PathBuf,
    /// Make an image file of this size, such as 512m or 20GiB
    #[arg(long)]
    pub size: Option<Size>,
    /// How many threads can serve the device at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub shards: Option<u32>,
    /// Erase the device even if it holds something
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub(crate) struct Node {
    /// Devices that `plait format` has made
    #[arg(value_name = "DEVICE", required_unless_present = "flagged")]
    pub devices: Vec<PathBuf>,
    /// The same, spelt as for `up`; may be repeated
    #[arg(long = "device", value_name = "PATH")]
    pub flagged: Vec<PathBuf>,
    /// Where to listen; port 0 takes any free one
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7410")]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub settings: NodeSettings,
}

#[derive(Args)]
pub(crate) struct Inspect {
    /// A block device or an image file that no node is serving
    pub device: PathBuf,
    /// Read the metadata only, and not the objects' data
    #[arg(long)]
    pub quick: bool,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct Scrub {
    #[command(flatten)]
    pub reach: Reach,
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct Reach {
    /// A node elsewhere, whose key is in DIR/key [default: the node that runs in DIR]
    #[arg(long, value_name = "IP:PORT")]
    pub address: Option<SocketAddr>,
}

#[derive(Args)]
pub(crate) struct Copy {
    /// Copy directories and all that they hold
    #[arg(short, long, short_alias = 'R')]
    pub recursive: bool,
    /// What to copy; for put, - is standard input
    #[arg(required = true)]
    pub sources: Vec<PathBuf>,
    /// The new name, or a directory to copy into; for get, - is standard output
    pub destination: PathBuf,
}

#[derive(Args)]
pub(crate) struct Ls {
    /// A path from the cluster's root
    #[arg(default_value = "/")]
    pub path: PathBuf,
    /// Show mode, links, owner, size and time too
    #[arg(short, long)]
    pub long: bool,
    /// List subdirectories too
    #[arg(short, long, short_alias = 'R')]
    pub recursive: bool,
    /// Print one JSON array
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub(crate) struct Migrate {
    /// A path inside one of the cluster's mounts, or else from the cluster's root
    pub path: PathBuf,
    /// Partitions are numbered from 0
    #[arg(long, value_name = "PARTITION")]
    pub to: u64,
}

#[derive(Subcommand)]
pub(crate) enum Bench {
    /// Load a running node over TCP
    #[command(after_help = "Example: plait bench node --seconds 10 rand_read_4k_d32")]
    Node {
        #[command(flatten)]
        reach: Reach,
        /// How many keys the metadata rows range over
        #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(128..=1_000_000_000))]
        keys: u64,
        #[command(flatten)]
        load: Load,
    },
    /// Load any mounted directory
    #[command(after_help = "Example: plait bench fs plait-data/mnt")]
    Fs {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        #[command(flatten)]
        load: Load,
    },
}

#[derive(Args)]
pub(crate) struct Load {
    /// How long each row runs
    #[arg(long, default_value = "3", value_parser = seconds)]
    pub seconds: Duration,
    /// How much data to write and read [default: 1G, or a third of the free space]
    #[arg(long)]
    pub size: Option<Size>,
    /// The rows to run [default: all]
    pub rows: Vec<String>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.01 to 86400")
}
