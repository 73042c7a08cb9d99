//! One call's way into an export: who makes it, and which inodes its handles may stand for.

use std::net::SocketAddr;
use std::rc::Rc;

use plait_client::{Bracket, Proxy};
use plait_model::{Attributes, Credentials, FsError, Inode, InodeId, Kind, Name, Place, Rights};

use crate::calls::Text;
use crate::connections::Line;
use crate::export::Export;
use crate::handle::{Handle, Sealed, Sealer};
use crate::status::Status;
use crate::subtree::Subtree;
use crate::volumes::Volume;
use crate::wire::{Consistency, Described};

pub(crate) struct Visit<'a> {
    pub export: &'a Export,
    pub volume: Rc<Volume>,
    pub caller: Credentials,
    pub root: InodeId,
    line: Line,
    /// As the call came.
    verifier: u64,
    sealer: &'a Sealer,
}

/// Who has sent a call, and over what.
pub(crate) struct Origin {
    pub address: SocketAddr,
    pub claimed: Option<Credentials>,
    pub line: Line,
}

/// An inode that has a name within the export, as it was a moment ago.
pub(crate) struct Subject {
    pub id: InodeId,
    pub inode: Inode,
}

impl Subject {
    pub(crate) fn attributes(&self) -> Attributes {
        self.inode.attributes(self.id)
    }

    pub(crate) fn place(&self, Text(name): &Text) -> Result<Place, Status> {
        match Name::new(name) {
            Ok(name) => Ok(Place { parent: self.id, name }),
            // As Linux's server answers for a name that is empty or has a `/`.
            Err(FsError::Invalid) if !matches!(&name[..], b"." | b"..") => Err(Status::Access),
            Err(error) => Err(error.into()),
        }
    }
}

impl<'a> Visit<'a> {
    pub(crate) async fn begin(
        export: &'a Export,
        volume: Rc<Volume>,
        Origin { claimed, line, .. }: Origin,
        sealer: &'a Sealer,
    ) -> Result<Self, FsError> {
        let (verifier, root) = (volume.verifier(), root_of(export, &volume.proxy).await?);
        Ok(Self { export, volume, caller: export.identify(claimed), root, line, verifier, sealer })
    }

    /// Tells whether the call is still to be run. One that has been held up may have been made
    /// through another gateway since, and would undo what has followed. A client that does still
    /// want it sends it again.
    pub(crate) fn wanted(&self) -> impl Fn() -> bool + use<> {
        let (line, volume, verifier) = (self.line.clone(), Rc::clone(&self.volume), self.verifier);
        move || line.is_open() && volume.verifier() == verifier
    }

    pub(crate) fn require_wanted(&self) -> Result<(), Status> {
        if self.wanted()() { Ok(()) } else { Err(Status::Later) }
    }

    pub(crate) fn proxy(&self) -> &Proxy {
        &self.volume.proxy
    }

    pub(crate) fn subtree(&self) -> Subtree<'_> {
        Subtree { proxy: self.proxy(), whereabouts: &self.volume.whereabouts, root: self.root }
    }

    pub(crate) async fn subject(&self, id: InodeId) -> Result<Subject, Status> {
        let inode = self.proxy().inode(id).await?;
        if inode.is_orphan(id) || !self.subtree().holds(id, &inode).await? {
            self.volume.files.close(id);
            return Err(Status::Stale);
        }
        Ok(Subject { id, inode })
    }

    /// For a call's second handle.
    pub(crate) async fn second(&self, sealed: &Sealed) -> Result<Subject, Status> {
        let handle = self.sealer.open(sealed)?;
        if handle != self.handle_of(handle.inode) {
            return Err(Status::CrossDevice);
        }
        self.subject(handle.inode).await
    }

    /// What a name leads to, for a caller who may search the directory.
    pub(crate) async fn lookup(
        &self,
        directory: &Subject,
        name: &Text,
    ) -> Result<Attributes, Status> {
        let parent = directory.inode.directory()?.parent;
        self.caller.require(Rights::EXECUTE, &directory.inode)?;
        match &name.0[..] {
            b".." if directory.id != self.root => {
                Ok(self.proxy().inode(parent).await?.attributes(parent))
            }
            b"." | b".." => Ok(directory.attributes()),
            _ => {
                let place = directory.place(name)?;
                let found = self.volume.client().lookup(place.clone()).await?;
                self.subtree().note(found.id, || place);
                Ok(found)
            }
        }
    }

    pub(crate) fn seal(&self, id: InodeId) -> Sealed {
        self.sealer.seal(self.handle_of(id))
    }

    fn handle_of(&self, inode: InodeId) -> Handle {
        Handle { export: self.export.id, tree: self.proxy().tree(), inode }
    }

    /// Each export is a file system of its own, for a client must not mix their handles.
    pub(crate) fn describe(&self, attributes: Attributes) -> Described {
        Described { attributes, file_system: self.export.id.0 ^ self.proxy().tree().0 }
    }

    pub(crate) fn bracket(&self, subject: &Subject) -> Bracket<'_> {
        Bracket::open(self.volume.client(), subject.id)
    }

    pub(crate) async fn close(&self, bracket: Bracket<'_>) -> Consistency {
        let (before, after) = bracket.close().await;
        Consistency { before, after: after.map(|after| self.describe(after)) }
    }
}

/// An export is whatever its path leads to just now, so all gateways agree on it.
pub(crate) async fn root_of(export: &Export, proxy: &Proxy) -> Result<InodeId, FsError> {
    let mut root = InodeId::ROOT;
    for name in export.path.names() {
        let found = proxy.find(&Place { parent: root, name }).await?;
        root = found.filter(|it| it.kind == Kind::Directory).ok_or(FsError::NotFound)?.inode;
    }
    Ok(root)
}
