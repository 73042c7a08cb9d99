//! The calls on the tree.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use plait_cluster::{Cluster, Groups};
use plait_model::{
    AttributeChanges, Attributes, Change, Cookie, FsError, InodeId, Kind, Listing, Mode, Name,
    NewKind, NewNode, Owner, PartitionId, Place, RenameMode, Request, Usage, View, keys,
};
use plait_netproto::node::{CallError, NodeError};
use plait_runtime::Host;

use crate::File;
use crate::contents::{Contents, Shared};
use crate::references::References;
use crate::session::{PATIENCE, Session, expect_answer};

/// One session with a cluster, for the tasks of one thread. Clones share it.
#[derive(Clone)]
pub struct Client {
    host: Host,
    shared: Rc<Shared>,
    references: Rc<References>,
}

impl Client {
    pub async fn connect(host: &Host, cluster: &Cluster) -> Result<Self, FsError> {
        let partition = PartitionId::default();
        let shared = Shared {
            session: Session::begin(
                host,
                cluster.map.partition_route(partition),
                cluster.key.clone(),
            )
            .await?,
            groups: Groups::new(host, cluster, PATIENCE),
            home: cluster.map.partition(partition).group,
            view: View::MAIN,
            in_use: RefCell::default(),
            unpublished: RefCell::default(),
        };
        Ok(Self { host: host.clone(), shared: Rc::new(shared), references: Rc::default() })
    }

    /// Ends the session and closes its files. Without this the server waits a while for the client
    /// to come back.
    pub async fn disconnect(self) -> Result<(), FsError> {
        self.shared.session.end().await
    }

    pub async fn lookup(&self, place: Place) -> Result<Attributes, FsError> {
        self.attributes_from(Request::Lookup(place)).await
    }

    /// Looks up a path from the root. It follows no symbolic link, and takes no `..`.
    pub async fn resolve(&self, path: &[u8]) -> Result<Attributes, FsError> {
        let mut found = self.attributes(InodeId::ROOT).await?;
        for name in path.split(|&byte| byte == b'/').filter(|&name| !matches!(name, b"" | b".")) {
            found = self.lookup(Place { parent: found.id, name: Name::new(name)? }).await?;
        }
        Ok(found)
    }

    /// The paths of the first `limit` names of an inode, which has none once it is removed.
    pub async fn paths(&self, id: InodeId, limit: u32) -> Result<Vec<Vec<u8>>, FsError> {
        const DEPTH_MAX: usize = 65_536;
        let (home, view) = (self.shared.groups.get(self.shared.home)?, self.shared.view);
        let names_of = |id, limit| home.back_pointers(keys::object(id, None, view), None, limit);
        let mut paths = Vec::new();
        for mut pointer in names_of(id, limit).await? {
            let mut names = vec![pointer.name];
            while InodeId(pointer.parent) != InodeId::ROOT {
                let above = names_of(InodeId(pointer.parent), 1).await?.pop();
                pointer = above.filter(|_| names.len() < DEPTH_MAX).ok_or(FsError::NotFound)?;
                names.push(pointer.name);
            }
            paths.push(
                names.iter().rev().flat_map(|name| b"/".iter().chain(name)).copied().collect(),
            );
        }
        Ok(paths)
    }

    pub async fn attributes(&self, id: InodeId) -> Result<Attributes, FsError> {
        self.attributes_from(Request::Attributes(id)).await
    }

    pub async fn set_attributes(
        &self,
        id: InodeId,
        changes: AttributeChanges,
    ) -> Result<Attributes, FsError> {
        if changes.size.is_some() {
            return Contents::of(&self.shared, id).resize(changes).await;
        }
        expect_answer!(
            self.shared.session.change(Change::SetAttributes(id, changes)).await?,
            Attributes
        )
    }

    /// About `limit` entries that come after `after`. An entry that exists throughout a listing
    /// shows in it once.
    pub async fn list(
        &self,
        directory: InodeId,
        after: Cookie,
        limit: u32,
    ) -> Result<Listing, FsError> {
        expect_answer!(
            self.shared.session.call(Request::List { directory, after, limit }).await?,
            Listing
        )
    }

    pub async fn read_link(&self, id: InodeId) -> Result<Bytes, FsError> {
        let link = self.attributes(id).await?;
        if link.kind != Kind::Symlink {
            return Err(FsError::Invalid);
        }
        let Shared { groups, home, view, .. } = &*self.shared;
        match groups.get(*home)?.read(keys::object(id, None, *view), 0, link.size as u32).await {
            Err(CallError::Node(NodeError::NoSuchObject)) => Err(FsError::Stale),
            target => Ok(target?),
        }
    }

    pub async fn create(&self, place: Place, node: NewNode) -> Result<Attributes, FsError> {
        expect_answer!(self.shared.session.change(Change::Create(place, node)).await?, Attributes)
    }

    /// Creates a file and opens it.
    pub async fn create_file(
        &self,
        place: Place,
        mode: Mode,
        owner: Owner,
    ) -> Result<(File, Attributes), FsError> {
        let handle = self.shared.session.new_handle()?;
        let create = Change::Create(place, NewNode { kind: NewKind::File, mode, owner });
        let attributes = expect_answer!(
            self.shared.session.change_and_open(create, Some(handle)).await?,
            Attributes
        )?;
        Ok((File::new(&self.host, Contents::of(&self.shared, attributes.id), handle), attributes))
    }

    pub async fn open(&self, id: InodeId) -> Result<File, FsError> {
        let handle = self.shared.session.new_handle()?;
        self.attributes_from(Request::Open(id, handle)).await?;
        Ok(File::new(&self.host, Contents::of(&self.shared, id), handle))
    }

    pub async fn link(&self, id: InodeId, place: Place) -> Result<Attributes, FsError> {
        expect_answer!(self.shared.session.change(Change::Link(place, id)).await?, Attributes)
    }

    pub async fn unlink(&self, place: Place) -> Result<(), FsError> {
        self.references.remove_name(&self.shared.session, Change::Unlink(place)).await
    }

    pub async fn remove_directory(&self, place: Place) -> Result<(), FsError> {
        self.references.remove_name(&self.shared.session, Change::RemoveDirectory(place)).await
    }

    pub async fn rename(&self, from: Place, to: Place, mode: RenameMode) -> Result<(), FsError> {
        self.references.remove_name(&self.shared.session, Change::Rename { from, to, mode }).await
    }

    /// Counts a reference to an inode. While it has any, it stays usable even if this client
    /// removes its last name.
    pub fn remember(&self, id: InodeId) {
        self.references.add(id);
    }

    /// Gives up references that [`remember`](Self::remember) counted.
    pub fn forget(&self, id: InodeId, count: u64) {
        if let Some(handle) = self.references.subtract(id, count) {
            let session = Rc::clone(&self.shared.session);
            // If this fails, the server lets go when we next attach.
            self.host.spawn(async move { drop(session.close(handle).await) });
        }
    }

    pub async fn usage(&self) -> Result<Usage, FsError> {
        expect_answer!(self.shared.session.call(Request::Usage).await?, Usage)
    }

    /// Checks the file system's invariants. After each stretch, `report` is told how many records
    /// and objects it had, and what is wrong with them.
    pub async fn check(&self, mut report: impl FnMut(u64, Vec<String>)) -> Result<(), FsError> {
        let mut cursor = None;
        loop {
            let checked =
                expect_answer!(self.shared.session.call(Request::Check(cursor)).await?, Checked)?;
            report(checked.examined, checked.problems);
            cursor = checked.next;
            if cursor.is_none() {
                return Ok(());
            }
        }
    }

    async fn attributes_from(&self, request: Request) -> Result<Attributes, FsError> {
        let attributes = expect_answer!(self.shared.session.call(request).await?, Attributes)?;
        let in_use = self.shared.in_use.borrow().get(&attributes.id).and_then(Weak::upgrade);
        in_use.inspect(|contents| contents.note_size(attributes.size));
        Ok(attributes)
    }
}
