//! What one client's doings, or death, mean for another.

use std::collections::BTreeSet;
use std::time::Duration;

use plait_client::{AttributeChanges, Cookie, FsError, InodeId, Name};

use crate::world::{World, in_root, new_file, problems};

const SIZE: usize = 300_000;

#[test]
fn an_open_file_outlives_its_name_and_its_server_but_not_its_last_close() {
    World::run(1, async |world| {
        let (holder, other) = (world.client().await, world.client().await);
        let file = new_file(&holder, "f", vec![1; SIZE]).await;
        other.unlink(in_root("f")).await.unwrap();
        world.restart_namespace();
        world.pass(60).await;
        assert!(file.read_at(0, SIZE).await.unwrap() == vec![1; SIZE]);
        assert_eq!(holder.attributes(file.id()).await.unwrap().links, 0);
        assert_eq!(problems(&other).await, [""; 0]);
        file.close().await.unwrap();
        world.pass(1).await;
        assert_eq!(world.objects().await, 0);
    });
}

#[test]
fn all_that_a_dead_client_held_is_collected() {
    World::run(1, async |world| {
        let (process, client) = world.mortal_client().await;
        let _file = new_file(&client, "f", vec![1; SIZE]).await;
        client.unlink(in_root("f")).await.unwrap();
        process.kill();
        world.pass(12).await;
        assert_eq!(world.objects().await, 0);
        let home = world.groups().all()[0].clone();
        assert_eq!(home.intentions(None, 10).await.unwrap(), []);
        assert_eq!(home.scan("R".into(), "S".into(), 10).await.unwrap(), []);
    });
}

#[test]
fn a_write_cut_short_by_death_is_whole_or_never_shows() {
    let mut outcomes = BTreeSet::new();
    for micros in (0..4000).step_by(40) {
        World::run(micros, async |world| {
            let ((process, writer), other) = (world.mortal_client().await, world.client().await);
            let file = new_file(&writer, "f", vec![1; SIZE]).await;
            let id = file.id();
            process.host().spawn(async move {
                file.write_at(SIZE as u64, vec![2; SIZE].into()).await.unwrap();
                std::future::pending().await
            });
            world.host.sleep(Duration::from_micros(micros)).await;
            process.kill();
            world.pass(1).await;

            let published = other.attributes(id).await.unwrap().size > SIZE as u64;
            other
                .set_attributes(
                    id,
                    AttributeChanges { size: Some(2 * SIZE as u64), ..Default::default() },
                )
                .await
                .unwrap();
            let contents = other.open(id).await.unwrap().read_at(0, 2 * SIZE).await.unwrap();
            assert!(
                contents == [vec![1; SIZE], vec![if published { 2 } else { 0 }; SIZE]].concat(),
                "after {micros} µs"
            );
            outcomes.insert(published);
        });
    }
    assert_eq!(outcomes.len(), 2, "the kills must fall on both sides of the write");
}

#[test]
fn stripes_have_one_writer_at_a_time() {
    World::run(1, async |world| {
        let (first, second) = (world.client().await, world.client().await);
        let file = new_file(&first, "f", vec![1; SIZE]).await;
        let same = second.open(file.id()).await.unwrap();
        assert_eq!(same.write_at(SIZE as u64, "x".into()).await, Err(FsError::Busy));
        file.close().await.unwrap();
        assert_eq!(same.write_at(SIZE as u64, "x".into()).await, Ok(()));
    });
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_its_directory_changes() {
    World::run(1, async |world| {
        let client = world.client().await;
        let lasting: Vec<_> = (100..200).map(|number| format!("lasting {number}")).collect();
        for name in &lasting {
            new_file(&client, name, Vec::new()).await;
        }
        let (mut seen, mut after) = (Vec::new(), Cookie::default());
        while let page = client.list(InodeId::ROOT, after, 3).await.unwrap().entries
            && let Some(last) = page.last()
        {
            after = last.cookie;
            seen.extend(
                page.iter()
                    .map(|entry| entry.name.clone())
                    .filter(|name| name.as_bytes().starts_with(b"lasting")),
            );
            // Even the entry that the cookie came from may go.
            client.unlink(in_root(&last.name.to_string())).await.unwrap();
            new_file(&client, &format!("new {}", after.0), Vec::new()).await;
            world.restart_namespace();
        }
        seen.sort();
        assert_eq!(seen, lasting.iter().map(|name| Name::new(name).unwrap()).collect::<Vec<_>>());
    });
}
