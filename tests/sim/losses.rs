//! A client that has lost unsaved changes says so to whoever relies on them.

use plait_client::{FsError, InodeId, RenameMode};

use crate::world::{World, contents, directory_on, in_root, new_file, place};

#[test]
fn lost_contents_are_neither_renamed_over_good_ones_nor_synced() {
    for (syncs_first, closes_late) in [(false, false), (true, false), (false, true)] {
        World::run(1, 1, async |world| {
            let ((process, sleeper), other) = (world.mortal_client().await, world.client().await);
            new_file(&sleeper, in_root("f"), "old".into()).await;
            let draft = new_file(&sleeper, in_root("draft"), Vec::new()).await;
            world.pass(1).await;
            draft.write_at(0, "new".into()).await.unwrap();
            let (id, open) = (draft.id(), closes_late.then_some(draft));
            process.freeze();
            other.attributes(InodeId::ROOT).await.unwrap();
            process.thaw();
            world.pass(5).await;
            // Nobody looks at the outcome of the `close` that ends a process.
            open.into_iter().for_each(|draft| assert_eq!(draft.check(), Err(FsError::Evicted)));
            let outcome = if syncs_first {
                sleeper.open(id).await.unwrap().sync().await
            } else {
                sleeper.rename(in_root("draft"), in_root("f"), RenameMode::Replace).await
            };
            assert_eq!(
                (outcome, sleeper.sync().await),
                (Err(FsError::Evicted), Err(FsError::Evicted))
            );
            assert_eq!(contents(&other, in_root("f")).await, b"old");
        });
    }
}

#[test]
fn a_sync_of_a_directory_tells_of_its_lost_names() {
    World::run(1, 1, async |world| {
        let ((process, sleeper), other) = (world.mortal_client().await, world.client().await);
        let directory = directory_on(&sleeper, in_root("d"), 0).await;
        new_file(&sleeper, place(directory, "saved"), Vec::new()).await.sync().await.unwrap();
        new_file(&sleeper, place(directory, "lost"), Vec::new()).await;
        process.freeze();
        assert_eq!(other.lookup(place(directory, "lost")).await, Err(FsError::NotFound));
        process.thaw();
        world.pass(5).await;
        assert_eq!(sleeper.sync_inode(directory).await, Err(FsError::Evicted));
    });
}
