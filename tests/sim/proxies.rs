//! A change with a tag takes effect once, whichever clients make it and whatever dies in between.

use std::pin::pin;
use std::rc::Rc;

use futures_lite::future::{or, poll_once};
use futures_util::future::try_join_all;
use plait_client::{FsError, InodeId, NewKind, Proxy, RenameMode};
use plait_model::{CallDigest, Change, Channel, TAG_TIME, Tag};

use crate::world::{World, directory_on, in_root, new_file, node, place, problems};

pub(crate) fn tag(number: u128) -> Tag {
    Tag { call: CallDigest(number.to_be_bytes()), channel: Channel(0), may_be_resent: false }
}

pub(crate) fn wanted() -> bool {
    true
}

#[test]
fn a_second_client_gets_the_outcome_wherever_the_first_and_the_servers_have_died() {
    // Each would fail if it were made twice.
    let changes: [fn([InodeId; 3]) -> Change; 4] = [
        |[a, ..]| Change::Create(place(a, "new"), node(NewKind::Directory)),
        |[a, _, f]| Change::Link(place(a, "new"), f),
        |[_, b, _]| Change::Remove { place: place(b, "f"), directory: false },
        |[a, b, _]| Change::Rename {
            from: place(b, "f"),
            to: place(a, "g"),
            mode: RenameMode::Replace,
        },
    ];
    for change in changes {
        let mut had_been_made = Vec::new();
        for step in 1.. {
            let was_under_way = World::run(0, 2, async |world| {
                let (process, first) = world.mortal_client().await;
                let a = directory_on(&first, in_root("a"), 0).await;
                let b = directory_on(&first, in_root("b"), 1).await;
                let f = new_file(&first, place(b, "f"), Vec::new()).await.id();
                world.pass(1).await;
                let (first, change) = (Proxy(first), change([a, b, f]));
                let finished =
                    async { first.change(tag(1), change.clone(), wanted).await.is_err() };
                let reached = async {
                    world.simulation.after_sends(step).await;
                    true
                };
                let was_under_way = or(finished, reached).await;
                process.kill();
                world.restart_servers();

                let second = Proxy(world.client().await);
                had_been_made.push(second.deed(tag(1), change.subject()).await.unwrap().is_some());
                let outcome = second.change(tag(1), change.clone(), wanted).await.unwrap();
                assert_eq!(second.change(tag(1), change.clone(), wanted).await, Ok(outcome));
                assert!(second.change(tag(2), change, wanted).await.is_err());
                assert_eq!(problems(&second.0).await, [""; 0]);
                was_under_way
            });
            if !was_under_way {
                break;
            }
        }
        assert!(!had_been_made[0] && had_been_made[had_been_made.len() - 2], "{had_been_made:?}");
    }
}

#[test]
fn the_same_call_on_two_channels_is_one_only_if_either_may_have_been_resent() {
    // Whether each may have been resent, the seconds between them, and whether they are one.
    let rows = [
        (false, false, 0, false),
        (false, true, 60, true),
        (true, true, 60, true),
        (true, false, 20, true),
        (true, false, 60, false),
    ];
    for (first, second, seconds, are_one) in rows {
        World::run(0, 1, async |world| {
            let proxy = Proxy(world.client().await);
            let create = async |channel, may_be_resent| {
                let tag = Tag { channel: Channel(channel), may_be_resent, ..tag(0) };
                proxy.change(tag, Change::Create(in_root("f"), node(NewKind::File)), wanted).await
            };
            let made = create(1, first).await.unwrap();
            world.pass(seconds).await;
            let expected = if are_one { Ok(made) } else { Err(FsError::Exists) };
            assert_eq!(create(2, second).await, expected);
        });
    }
}

#[test]
fn a_change_that_has_waited_through_an_eviction_is_not_made() {
    World::run(0, 1, async |world| {
        let ((process, sleeper), other) = (world.mortal_client().await, world.client().await);
        let proxy = Rc::new(Proxy(sleeper));
        // The removal has to wait until this has been saved.
        let _unsaved = new_file(&proxy.0, in_root("f"), "text".into()).await;
        let (losses, own) = (proxy.losses(), Rc::clone(&proxy));
        let remove = Change::Remove { place: in_root("later"), directory: false };
        let mut removal = pin!(proxy.change(tag(0), remove, move || own.losses() == losses));
        assert!(poll_once(&mut removal).await.is_none());
        process.freeze();
        new_file(&other, in_root("later"), Vec::new()).await;
        process.thaw();
        assert_eq!(removal.await, Err(FsError::Interrupted));
        assert!(other.lookup(in_root("later")).await.is_ok());
    });
}

#[test]
fn a_tag_is_forgotten_in_time() {
    World::run(0, 1, async |world| {
        let proxy = Proxy(world.client().await);
        let create = Change::Create(in_root("f"), node(NewKind::File));
        proxy.change(tag(0), create.clone(), wanted).await.unwrap();
        world.pass(TAG_TIME.as_secs() - 5).await;
        proxy.change(tag(0), create.clone(), wanted).await.unwrap();
        world.pass(10).await;
        assert_eq!(proxy.change(tag(0), create, wanted).await, Err(FsError::Exists));
    });
}

#[test]
#[ignore = "for --soak; it makes 66,000 changes"]
fn a_partition_keeps_just_its_latest_tags() {
    World::run(0, 1, async |world| {
        let proxy = Proxy(world.client().await);
        let create = |number| Change::Create(in_root(&format!("{number}")), node(NewKind::Fifo));
        for first in (0..66_000).step_by(50) {
            try_join_all((first..first + 50).map(|at| proxy.change(tag(at), create(at), wanted)))
                .await
                .unwrap();
        }
        world.restart_servers();
        for (number, is_kept) in [(449, false), (500, true), (65_999, true)] {
            assert_eq!(proxy.change(tag(number), create(number), wanted).await.is_ok(), is_kept);
        }
    });
}
