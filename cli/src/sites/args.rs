//! The command line of `plait site`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use plait_model::Label;

use crate::token;
use crate::trees::args::{Form, Labels};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print a secret token with which one other site can join
    #[command(after_help = "Example: plait site invite | ssh laptop plait site join -")]
    Invite {
        /// How long it can be used, such as 10m or 2d
        #[arg(long, value_name = "TIME", default_value = "1h", value_parser = token::lifetime)]
        expires: Duration,
    },
    /// Join the sites of an invitation; the files of both sides are kept
    #[command(after_help = "Example: plait site join - <invitation.txt")]
    Join {
        /// What `plait site invite` has printed; - reads it from standard input
        token: String,
    },
    /// List the sites, and how far each is behind this one
    #[command(after_help = "Example: plait site list --json")]
    List(Form),
    /// Cut this site off from the others, in both directions
    #[command(after_help = "Example: plait site pause")]
    Pause,
    /// End a pause
    #[command(after_help = "Example: plait site resume")]
    Resume,
    /// Return once this site and each other have all that the other had written
    #[command(after_help = "Example: plait site sync")]
    Sync,
    /// Under --policy owned, keep a copy of other sites' files for use offline
    #[command(after_help = "Example: plait site pull /lab/results")]
    Pull {
        /// A file or a directory: inside one of the cluster's mounts, or else from its root
        path: PathBuf,
    },
    /// Under --policy owned, drop the copies of other sites' files
    #[command(after_help = "Example: plait site evict /lab/results")]
    Evict {
        /// A file or a directory: inside one of the cluster's mounts, or else from its root
        path: PathBuf,
    },
    /// Compare this site's tree with each other's by hash
    #[command(after_help = "Example: plait site verify --repair")]
    Verify {
        /// Mend what differs; where both sides can be read, both versions are kept
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        form: Form,
    },
    /// Take over what only a site holds, and then remove it
    #[command(after_help = "Example: plait site remove laptop")]
    Remove {
        /// As `plait site list` shows it
        #[arg(value_parser = Labels)]
        name: Label,
        /// For a site that is lost for good: give up whatever only it holds
        #[arg(long)]
        accept_loss: bool,
    },
}
