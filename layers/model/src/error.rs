//! Why a file-system call failed.

use plait_netproto::LinkError;
use plait_netproto::node::{CallError, NodeError};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum FsError {
    #[error("no such file or directory")]
    NotFound,
    #[error("the name exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("a name is limited to 255 bytes, and a symbolic link's target to 4095")]
    NameTooLong,
    #[error("invalid argument")]
    Invalid,
    #[error("a directory cannot have a second name")]
    NotPermitted,
    #[error("the inode has as many names as it can have")]
    TooManyLinks,
    #[error("the directory is nested too deeply to move another into it")]
    TooDeep,
    #[error("a file is limited to 1 EiB")]
    TooLarge,
    #[error("this client has as many files open as it can have")]
    TooManyOpen,
    #[error("no space is left in the file system")]
    NoSpace,
    #[error("the file has been removed")]
    Stale,
    #[error("another client is writing the file")]
    Busy,
    /// The client must map the file's stripes and write them again.
    #[error("this client has lost its right to write the file")]
    NotWriter,
    /// The call may or may not have taken effect.
    #[error("{0}")]
    Io(String),
}

impl From<CallError> for FsError {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Node(NodeError::NoSpace) => Self::NoSpace,
            error => Self::Io(error.to_string()),
        }
    }
}

impl From<LinkError> for FsError {
    fn from(error: LinkError) -> Self {
        Self::Io(error.to_string())
    }
}
