//! The checker finds each kind of damage that is planted beneath the namespace server.

use bytes::Bytes;
use plait_client::{InodeId, Name, NewKind, NewNode, Place};
use plait_model::keys::{self, Table};
use plait_model::{Body, Inode, StripeIndex, View, decode, encode};
use plait_netproto::node::{BackPointer, Batch, Group, Op};

use crate::world::{OWNER, World, in_root, new_file, problems};

/// `/file`, which is striped, `/link`, and `/outer/inner`.
struct Tree {
    home: Group,
    file: InodeId,
    link: InodeId,
    outer: InodeId,
    inner: InodeId,
}

impl Tree {
    async fn edit(&self, id: InodeId, change: impl FnOnce(&mut Inode)) -> Op {
        let key = keys::inode(id, View::MAIN);
        let mut inode = decode(&self.home.get(key.clone()).await.unwrap().unwrap()).unwrap();
        change(&mut inode);
        Op::Put { key, value: encode(&inode) }
    }

    async fn first_key(&self, table: Table, id: InodeId) -> Bytes {
        let (from, to) = table.of(id, 0);
        self.home.scan(from, to, 1).await.unwrap().remove(0).0
    }

    async fn remove_back_pointer(&self, id: InodeId) -> Op {
        let owner = keys::object(id, None, View::MAIN);
        Op::RemoveBackPointer {
            owner,
            pointer: self.home.back_pointers(owner, None, 1).await.unwrap().remove(0),
        }
    }
}

fn check(expected: &str, damage: impl AsyncFnOnce(&Tree) -> Op) {
    World::run(1, async |world| {
        let client = world.client().await;
        let create = async |place, kind| {
            client
                .create(place, NewNode { kind, mode: 0o700.into(), owner: OWNER })
                .await
                .unwrap()
                .id
        };
        let file = new_file(&client, "file", vec![1; 100_000]).await;
        let outer = create(in_root("outer"), NewKind::Directory).await;
        let tree = Tree {
            home: world.groups().all()[0].clone(),
            file: file.id(),
            link: create(in_root("link"), NewKind::Symlink("file".into())).await,
            outer,
            inner: create(
                Place { parent: outer, name: Name::new("inner").unwrap() },
                NewKind::Directory,
            )
            .await,
        };
        file.close().await.unwrap();
        assert_eq!(problems(&client).await, [""; 0]);
        tree.home
            .batch(Batch { ops: vec![damage(&tree).await], ..Batch::default() })
            .await
            .unwrap();
        let found = problems(&client).await;
        assert!(
            found.iter().any(|problem| problem.contains(expected)),
            "{expected:?} is not in {found:#?}"
        );
    });
}

#[test]
fn damage_to_names_is_found() {
    check("root directory is missing", async |_| Op::Delete {
        key: keys::inode(InodeId::ROOT, View::MAIN),
    });
    check("is missing or of another kind", async |tree| Op::Delete {
        key: keys::inode(tree.file, View::MAIN),
    });
    check("has no such entry", async |tree| Op::Delete {
        key: tree.first_key(Table::Entries, tree.outer).await,
    });
    check("counts 1 entries", async |tree| Op::Delete {
        key: tree.first_key(Table::Entries, tree.outer).await,
    });
    check("has no back-pointer to it", async |tree| tree.remove_back_pointer(tree.file).await);
    check("counts 2 names", async |tree| tree.edit(tree.file, |inode| inode.names = 2).await);
    check("has no such entry", async |tree| Op::AddBackPointer {
        owner: keys::object(tree.file, None, View::MAIN),
        pointer: BackPointer { parent: tree.outer.0, transaction: 0, name: "ghost".into() },
    });
    check("has no name, and no intention", async |_| {
        let orphan = Inode::new(Body::Fifo, 0.into(), OWNER, Default::default());
        Op::Put { key: keys::inode(InodeId(99), View::MAIN), value: encode(&orphan) }
    });
}

#[test]
fn a_cycle_is_found() {
    check("cannot be reached from the root", async |tree| {
        let close_loop = |inode: &mut Inode| {
            let Body::Directory(directory) = &mut inode.body else { panic!() };
            directory.parent = tree.inner;
        };
        tree.edit(tree.outer, close_loop).await
    });
}

#[test]
fn damage_to_contents_is_found() {
    let stray = |stripe| Op::Write {
        object: keys::object(InodeId(99), stripe, View::MAIN),
        offset: 0,
        data: "x".into(),
    };
    check("belongs to no file", async |_| stray(None));
    check("belongs to no file", async |_| stray(Some(StripeIndex(0))));
    check("counts 1 stripes", async |tree| Op::Delete {
        key: tree.first_key(Table::Stripes, tree.file).await,
    });
    check("has no use for its stripe", async |tree| {
        tree.edit(tree.file, |inode| inode.size = 0).await
    });
    check("without its target", async |tree| Op::Remove {
        object: keys::object(tree.link, None, View::MAIN),
    });
    check("cannot be decoded", async |tree| Op::Put {
        key: keys::inode(tree.file, View::MAIN),
        value: "?".into(),
    });
}
