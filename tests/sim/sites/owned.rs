//! Who may write what under the owned policy, and where the bytes are.

use std::time::Duration;

use plait_client::{FsError, InodeId, Label};
use plait_geo::Fault;
use plait_model::SiteError;

use super::federation::{Federation, OWNED, Site};
use crate::trees::{label, outline, try_run};

async fn first_byte(site: &Site, path: &str) -> Result<u8, FsError> {
    let client = site.client().await;
    let file = client.open(client.resolve(path.as_bytes()).await?.id).await?;
    let read = file.read_at(0, usize::MAX).await;
    drop(file);
    client.disconnect().await.unwrap();
    read.map(|bytes| bytes[0])
}

fn away(name: &str) -> FsError {
    SiteError::Away(name.parse::<Label>().unwrap()).into()
}

#[test]
fn a_directory_belongs_to_its_creator_and_an_absent_owner_is_named_promptly() {
    Federation::run(0, OWNED, async |federation, [a, b]| {
        a.run("mkdir b/mine; write b/also 1").await;
        b.run("write b/theirs 2").await;
        federation.converge().await;
        federation.sever(a, b);
        let client = a.client().await;
        for command in [
            "mkdir b/new",
            "rm b/theirs",
            "mv b/also b/x",
            "chmod b/theirs 600",
            "write b/theirs 3",
        ] {
            let began = federation.host.now();
            assert_eq!(try_run(&client, command).await, Err(away("b")), "{command}");
            assert!(federation.host.now() - began < Duration::from_secs(8), "{command}");
        }
        a.run("write b/mine/f 4; write b/also 5; write a/g 6").await;
        assert_eq!(try_run(&client, "mkdir top").await, Err(SiteError::Root.into()));
        assert_eq!(try_run(&client, "mv a c").await, Err(SiteError::Root.into()));
        federation.simulation.mend();
        assert_eq!(
            outline(&federation.agreed().await),
            "a/ a/g=6 b/ b/also=5 b/mine/ b/mine/f=4 b/theirs=2"
        );
        assert_eq!(try_run(&client, "mv b/mine a/mine").await, Err(SiteError::Crossing.into()));
        a.run("mv b/theirs a/taken; mv b/mine b/renamed").await;
        assert_eq!(
            outline(&federation.agreed().await),
            "a/ a/g=6 a/taken=2 b/ b/also=5 b/renamed/ b/renamed/f=4"
        );
    });
}

#[test]
fn bytes_are_fetched_on_demand_kept_by_a_pull_and_dropped_by_a_write() {
    Federation::run(1, OWNED, async |federation, [a, b, c]| {
        a.run("mkdir a/d; write a/d/pulled 1 5000000; write a/read 2 100000; write a/unread 3")
            .await;
        federation.converge().await;
        assert!(b.view_of(a).await.received_bytes < 20_000);
        let top = b.client().await.resolve(b"a/d").await.unwrap().id;
        assert_eq!(b.console().pull(top).await.unwrap().bytes, 5_000_000);
        assert_eq!(first_byte(b, "a/read").await, Ok(2));
        a.pause().await;
        assert_eq!(first_byte(b, "a/d/pulled").await, Ok(1));
        assert_eq!(first_byte(b, "a/read").await, Ok(2));
        assert_eq!(first_byte(b, "a/unread").await, Err(away("a")));
        federation.converge().await;
        c.run("write a/read 4").await;
        federation.converge().await;
        assert_eq!(b.console().evict(top).await.unwrap().files, 1);
        a.pause().await;
        assert_eq!(first_byte(b, "a/read").await, Err(away("a")));
        assert_eq!(first_byte(b, "a/d/pulled").await, Err(away("a")));
        federation.converge().await;
        assert_eq!(first_byte(b, "a/read").await, Ok(4));
    });
}

/// Section 8.2 of the paper.
#[test]
fn a_remote_write_yields_to_every_other_access() {
    Federation::run(2, OWNED, async |federation, [a, b, c]| {
        a.run("write a/f 1").await;
        federation.converge().await;
        let [own, one, other] = [a.client().await, b.client().await, c.client().await];
        let open = own.open(own.resolve(b"a/f").await.unwrap().id).await.unwrap();
        assert_eq!(try_run(&one, "write a/f 2").await, Err(SiteError::InUse(label("a")).into()));
        open.close().await.unwrap();
        own.disconnect().await.unwrap();
        try_run(&one, "write a/f 3").await.unwrap();
        assert_eq!(try_run(&other, "write a/f 4").await, Err(SiteError::InUse(label("b")).into()));
        a.run("write a/f 5").await;
        assert_eq!(outline(&federation.agreed().await), "a/ a/f=5 b/ c/");
    });
}

#[test]
fn removing_a_site_takes_over_what_it_owns_or_refuses() {
    Federation::run(3, OWNED, async |federation, [a, b, c]| {
        c.run("mkdir c/d; write c/d/f 1 200000; write a/from-c 2").await;
        federation.converge().await;
        c.pause().await;
        assert_eq!(
            a.console().remove(label("c"), false).await,
            Err(Fault::Unreachable(vec![label("c")]))
        );
        c.run("write c/late 3").await;
        c.resume().await;
        a.console().remove(label("c"), false).await.unwrap();
        federation.forget(c);
        c.replicator.borrow().kill();
        federation.converge().await;
        b.run("write c/d/g 4; write c/late 5").await;
        a.run("mkdir c/e").await;
        let tree = outline(&federation.agreed().await);
        assert_eq!(tree, "a/ a/from-c=2 b/ c/ c/d/ c/d/f=1 c/d/g=4 c/e/ c/late=5");
    });
}

#[test]
fn the_files_of_a_site_that_is_given_up_say_that_they_are_lost() {
    Federation::run(4, OWNED, async |federation, [a, b]| {
        b.run("write b/read 1; write b/unread 2").await;
        federation.converge().await;
        assert_eq!(first_byte(a, "b/read").await, Ok(1));
        b.pause().await;
        a.console().remove(label("b"), true).await.unwrap();
        assert_eq!(first_byte(a, "b/unread").await, Err(SiteError::Lost.into()));
        a.run("rm b/unread; write b/new 3; ln b/read a/read").await;
        assert_eq!(a.outline().await, "a/ a/read=1 b/ b/new=3 b/read=1");
    });
}

#[test]
fn what_only_third_sites_have_of_a_lost_one_is_taken_over_and_never_evicted() {
    Federation::run(5, OWNED, async |federation, [a, b, c, d]| {
        d.run("write d/at-b 1; write d/at-c 2; write d/nowhere 3").await;
        federation.converge().await;
        assert_eq!([first_byte(b, "d/at-b").await, first_byte(c, "d/at-c").await], [Ok(1), Ok(2)]);
        federation.pass(2).await;
        d.pause().await;
        c.pause().await;
        a.console().remove(label("d"), true).await.unwrap();
        federation.forget(d);
        a.run("write d/at-b 4").await;
        federation.converge().await;
        assert_eq!(c.console().evict(InodeId::ROOT).await.unwrap().files, 0);
        let pulled = a.console().pull(InodeId::ROOT).await.unwrap();
        assert_eq!((pulled.files, pulled.lost), (1, 1));
        federation.pass(5).await;
        a.run("ln d/at-c a/link; chmod d/at-c 600").await;
        // A file that is lost already stands in nobody's way.
        b.console().remove(label("a"), false).await.unwrap();
        assert_eq!(
            try_run(&a.client().await, "mkdir a/late").await,
            Err(SiteError::Retired.into())
        );
        c.pause().await;
        assert_eq!([first_byte(b, "d/at-b").await, first_byte(b, "d/at-c").await], [Ok(4), Ok(2)]);
    });
}

#[test]
fn reading_leaves_room_for_the_sites_own_files() {
    Federation::run(6, OWNED, async |federation, [a, b]| {
        a.run("write a/f 1 45000000").await;
        b.run("write b/f 2 45000000").await;
        federation.converge().await;
        assert_eq!(first_byte(b, "a/f").await, Ok(1));
        federation.pass(10).await;
        b.run("write b/g 3 8000000").await;
        assert_eq!(b.console().pull(InodeId::ROOT).await, Err(Fault::Full));
    });
}
