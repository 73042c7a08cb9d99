//! The checker finds each kind of damage that is planted beneath the namespace servers.

use bytes::Bytes;
use plait_client::{InodeId, NewKind, PartitionId, XattrMode};
use plait_model::keys::{self, Table};
use plait_model::{
    Birth, Body, Bucket, Entry, Hold, Inode, Kind, Mark, Place, Pointer, Stored, StripeIndex,
    TransactionId, Transit, TreeId, decode, encode,
};
use plait_netproto::node::{Batch, Generation, Op};
use plait_versions::history;

use crate::world::{OWNER, World, directory_on, in_root, new_file, node, place, problems};

const NOBODY: TransactionId = TransactionId(77);
const STRAY: InodeId = InodeId(99);

/// On partition 0 are `/file`, which is striped, `/link` and `/outer/inner`. On partition 1 are
/// `/outer`, and `/moved`, which has migrated there.
struct Tree<'a> {
    world: &'a World,
    file: InodeId,
    link: InodeId,
    moved: InodeId,
    outer: InodeId,
    inner: InodeId,
}

fn key_of(id: InodeId) -> Bytes {
    keys::inode(id)
}

impl Tree<'_> {
    async fn apply(&self, partition: u8, op: Op) {
        self.world
            .home(partition)
            .batch(Batch { ops: vec![op], ..Batch::default() })
            .await
            .unwrap();
    }

    async fn put(&self, partition: u8, key: Bytes, record: &impl serde::Serialize) {
        let value = match Table::holding(&key) {
            Some(_) => history::stamp(Birth::FIRST.generation, &encode(record)),
            None => encode(record),
        };
        self.apply(partition, Op::Put { key, value }).await;
    }

    async fn edit(&self, id: InodeId, change: impl FnOnce(&mut Inode)) {
        let partition = id.birthplace().0;
        let mut stored =
            decode(&self.world.shelf(partition).get(key_of(id)).await.unwrap().unwrap()).unwrap();
        let Stored::Here { inode, .. } = &mut stored else { panic!() };
        change(inode);
        self.put(partition, key_of(id), &stored).await;
    }

    async fn delete_first(&self, table: Table, id: InodeId) {
        let (partition, (from, to)) = (id.birthplace().0, table.of(id, 0));
        let key = self.world.home(partition).scan(from, to, 1).await.unwrap().remove(0).0;
        self.apply(partition, Op::Delete { key }).await;
    }

    async fn remove_back_pointer(&self, id: InodeId) {
        self.delete_first(Table::Names, id).await;
    }

    async fn add_back_pointer(&self, id: InodeId, place: Place) {
        let pointer = Pointer { place, mark: Mark::default(), shifts: 0 };
        self.put(id.birthplace().0, keys::pointer(id, NOBODY), &pointer).await;
    }

    fn entry_key(&self, parent: InodeId, name: &str) -> Bytes {
        let bucket = self.world.cluster.map.hash_key().bucket_of(&place(parent, name).name);
        Table::Entries.key(parent, bucket.0)
    }

    /// Gives a directory a name with a back-pointer, stored where `key_name` would be.
    async fn name(&self, parent: InodeId, key_name: &str, id: InodeId) {
        let (mut bucket, name) = (Bucket::default(), place(parent, "x").name);
        let entry = Entry { name, inode: id, kind: Kind::Directory, transaction: NOBODY };

        bucket.insert(entry).unwrap();
        self.put(parent.birthplace().0, self.entry_key(parent, key_name), &bucket).await;
        self.add_back_pointer(id, place(parent, "x")).await;
    }
}

/// Returns all that was found.
fn check(expected: &str, damage: impl AsyncFnOnce(&Tree)) -> Vec<String> {
    World::run(1, 2, async |world| {
        let client = world.client().await;
        let outer = directory_on(&client, in_root("outer"), 1).await;
        let tree = Tree {
            world,
            file: new_file(&client, in_root("file"), vec![1; 100_000]).await.id(),
            link: client
                .create(in_root("link"), node(NewKind::Symlink("file".into())))
                .await
                .unwrap()
                .id,
            moved: new_file(&client, in_root("moved"), vec![1; 100]).await.id(),
            outer,
            inner: directory_on(&client, place(outer, "inner"), 0).await,
        };
        client
            .set_xattr(tree.file, "user.x".into(), Some(vec![1; 2000].into()), XattrMode::Either)
            .await
            .unwrap();
        client.migrate(tree.moved, PartitionId(1)).await.unwrap();
        world.pass(3).await;
        assert_eq!(problems(&client).await, [""; 0]);
        damage(&tree).await;
        let found = problems(&client).await;
        assert!(
            found.iter().any(|problem| problem.contains(expected)),
            "{expected:?} is not in {found:#?}"
        );
        found
    })
}

#[test]
fn damage_to_names_is_found() {
    check("root directory is missing", async |tree| {
        tree.delete_first(Table::Inodes, InodeId::ROOT).await
    });
    check("is missing or of another kind", async |tree| {
        tree.delete_first(Table::Inodes, tree.link).await
    });
    check("is missing or of another kind", async |tree| {
        tree.delete_first(Table::Inodes, tree.inner).await
    });
    check("has no such entry", async |tree| tree.delete_first(Table::Entries, tree.outer).await);
    check("counts 1 entries", async |tree| tree.delete_first(Table::Entries, tree.outer).await);
    check("has no back-pointer to it", async |tree| tree.remove_back_pointer(tree.file).await);
    check("has no back-pointer to it", async |tree| tree.remove_back_pointer(tree.inner).await);
    check("counts 2 names", async |tree| tree.edit(tree.file, |inode| inode.names = 2).await);
    check("where a lookup cannot find it", async |tree| {
        tree.name(tree.outer, "y", tree.inner).await
    });
    check("has entries but is no directory", async |tree| {
        tree.name(tree.file, "x", tree.inner).await
    });
    check("has another parent", async |tree| {
        tree.edit(tree.inner, |inode| inode.moved_to(InodeId::ROOT, inode.changed)).await
    });
    check("has no such entry", async |tree| {
        tree.add_back_pointer(tree.file, place(tree.outer, "ghost")).await
    });
    check("is a directory with 2 names", async |tree| {
        tree.edit(tree.inner, |inode| inode.names = 2).await
    });
    check("has yet to issue", async |tree| {
        let inode = Inode::new(Body::Fifo, 0.into(), OWNER, Default::default());
        tree.put(
            0,
            key_of(InodeId(tree.file.0 + 1_000_000)),
            &Stored::Here { inode, extra_parts: 0 },
        )
        .await;
    });
    check("no intention to tidy it", async |tree| {
        let inode = Inode::new(Body::Fifo, 0.into(), OWNER, Default::default());
        tree.put(0, key_of(STRAY), &Stored::Here { inode, extra_parts: 0 }).await;
    });
}

#[test]
fn a_cycle_across_partitions_is_found_though_all_its_links_are_sound() {
    let found = check("cannot be reached from the root", async |tree| {
        tree.apply(0, Op::Delete { key: tree.entry_key(InodeId::ROOT, "outer") }).await;
        tree.edit(InodeId::ROOT, |root| {
            root.replace_entry(Some(Kind::Directory), None, root.changed)
        })
        .await;
        tree.remove_back_pointer(tree.outer).await;
        tree.name(tree.inner, "x", tree.outer).await;
        tree.edit(tree.inner, |inner| {
            inner.replace_entry(None, Some(Kind::Directory), inner.changed)
        })
        .await;
        tree.edit(tree.outer, |outer| outer.moved_to(tree.inner, outer.changed)).await;
    });
    assert!(
        found.len() == 2 && found.iter().all(|problem| problem.contains("cannot be reached")),
        "{found:?}"
    );
}

#[test]
fn what_an_errand_has_left_behind_is_found() {
    let hold = Hold { errand: NOBODY, hides: true };
    check("held for no errand", async |tree| {
        tree.put(1, Table::Holds.key(tree.outer, 5), &hold).await
    });
    check("counts 0 held names", async |tree| {
        tree.put(1, Table::Holds.key(tree.outer, 5), &hold).await
    });
    check("right to move directories", async |tree| tree.put(0, keys::MOVER, &NOBODY).await);
    check("no errand is moving it", async |tree| {
        tree.edit(tree.file, |inode| inode.transit = Some(Transit::Leaving(NOBODY))).await
    });
    check("where no forwarding record leads", async |tree| {
        tree.delete_first(Table::Inodes, tree.moved).await
    });
    check("that nothing will remove", async |tree| {
        tree.put(0, key_of(STRAY), &Stored::Forward(PartitionId(1))).await
    });
    check("form a loop", async |tree| {
        tree.put(1, key_of(tree.moved), &Stored::Forward(PartitionId(0))).await
    });
    check("but is not there", async |tree| tree.name(tree.moved, "x", tree.inner).await);
}

#[test]
fn damage_to_contents_is_found() {
    let stray = |id, stripe| Op::Write {
        object: keys::object(id, stripe, Birth::FIRST),
        offset: 0,
        data: "x".into(),
    };
    check("belongs to no file", async |tree| tree.apply(0, stray(STRAY, None)).await);
    check("belongs to no file", async |tree| tree.apply(0, stray(tree.moved, None)).await);
    check("belongs to no file", async |tree| {
        tree.apply(1, stray(tree.file, Some(StripeIndex(7)))).await
    });
    check("belongs to no file", async |tree| tree.delete_first(Table::Stripes, tree.file).await);
    check("lost the object with its first bytes", async |tree| {
        tree.apply(0, Op::Remove { object: keys::object(tree.file, None, Birth::FIRST) }).await;
    });
    check("lost the object of its stripe 0", async |tree| {
        let ops = vec![Op::Remove {
            object: keys::object(tree.file, Some(StripeIndex(0)), Birth::FIRST),
        }];
        for (id, _) in tree.world.map().numbered_groups() {
            tree.world
                .groups()
                .get(id)
                .batch(Batch { ops: ops.clone(), ..Batch::default() })
                .await
                .unwrap();
        }
    });
    check("counts 1 stripes", async |tree| tree.delete_first(Table::Stripes, tree.file).await);
    check("counts 1 blocks", async |tree| {
        tree.edit(tree.file, |inode| inode.file_mut().unwrap().stripe_blocks = 1).await
    });
    check("has no use for its stripe", async |tree| {
        tree.edit(tree.file, |inode| inode.size = 0).await
    });
    check("counts 2 records of attributes", async |tree| {
        tree.delete_first(Table::Extras, tree.file).await
    });
    check("no use for a record of attributes", async |tree| {
        tree.put(0, Table::Extras.key(tree.inner, 0), &0).await
    });
    check("without its target", async |tree| tree.edit(tree.link, |inode| inode.size = 1).await);
    check("cannot be decoded", async |tree| tree.put(0, key_of(tree.file), &"junk").await);
}

#[test]
fn what_no_tree_needs_is_found() {
    check("of a tree that is gone", async |tree| {
        tree.put(1, keys::in_tree(TreeId(7), &key_of(tree.outer)), &0).await
    });
    check("that no snapshot or branch has", async |tree| {
        tree.put(1, history::ended(&key_of(tree.outer), Generation(2)), &Generation(1)).await
    });
}
