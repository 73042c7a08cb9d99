//! Joining, leaving, and coming back from an old image.

use std::time::Duration;

use plait_geo::{Fault, Refusal, SiteState, Ticket};
use plait_model::{MergeStyle, Policy};

use super::federation::{FOLLOW, Federation, HOUR};
use crate::trees::{label, outline, picture};
use crate::world::Shape;

#[test]
fn a_bad_invitation_or_an_unfit_site_is_refused_with_the_reason() {
    Federation::run(0, FOLLOW, async |federation, [a, _]| {
        let (new, late) = (federation.found().await, federation.found().await);
        let ticket = a.console().invite(HOUR).await.unwrap();
        let brief = a.console().invite(Duration::from_secs(5)).await.unwrap();
        federation.pass(6).await;
        let refusal = async |site: &super::federation::Site, ticket| match site
            .console()
            .join(ticket)
            .await
        {
            Err(Fault::Refused(refusal)) => refusal,
            other => panic!("{other:?}"),
        };
        assert_eq!(refusal(&new, brief).await, Refusal::ExpiredInvitation);
        assert_eq!(
            refusal(&new, Ticket { secret: [0; 32], ..ticket.clone() }).await,
            Refusal::WrongInvitation
        );
        let other_key = late.console().invite(HOUR).await.unwrap().key;
        assert!(matches!(
            refusal(&new, Ticket { key: other_key, ..ticket.clone() }).await,
            Refusal::NoInviter(_)
        ));
        type Change = fn(Shape) -> Shape;
        let unfit: [(Change, _); 3] = [
            (|shape| Shape { name: b'b', ..shape }, Refusal::NameTaken(label("b"))),
            (
                |shape| Shape { policy: Some(Policy::Owned), ..shape },
                Refusal::OtherPolicy(Policy::Merge),
            ),
            (
                |shape| Shape { merge_style: MergeStyle::Split, ..shape },
                Refusal::OtherStyle(MergeStyle::Follow),
            ),
        ];
        for (change, reason) in unfit {
            assert_eq!(
                refusal(&*federation.found_with(change).await, ticket.clone()).await,
                reason
            );
        }
        // None of those has used it up.
        new.console().join(ticket.clone()).await.unwrap();
        assert_eq!(refusal(&late, ticket).await, Refusal::UsedInvitation);
        assert_eq!(a.console().list().await.unwrap().sites.len(), 3);
    });
}

#[test]
fn a_site_that_joins_keeps_its_files_and_learns_of_all_the_others() {
    Federation::run(1, FOLLOW, async |federation, [a, b]| {
        a.run("mkdir d; write d/old 1; write gone 2").await;
        federation.converge().await;
        b.run("rm gone").await;
        federation.pass(30).await;
        let new = federation.found().await;
        new.run("mkdir d; write d/new 3; write gone 4").await;
        futures_lite::future::zip(federation.admit(new.clone()), a.run("write meanwhile 5")).await;
        assert_eq!(outline(&federation.agreed().await), "d/ d/new=3 d/old=1 gone=4 meanwhile=5");
        assert_eq!(new.view_of(a).await.state, SiteState::Connected);
    });
}

#[test]
fn a_site_is_removed_only_with_its_last_changes_and_can_join_again() {
    Federation::run(2, FOLLOW, async |federation, [a, b, c]| {
        c.pause().await;
        c.run("write last 1").await;
        assert_eq!(
            a.console().remove(label("c"), false).await,
            Err(Fault::Unreachable(vec![label("c")]))
        );
        c.resume().await;
        a.console().remove(label("c"), false).await.unwrap();
        federation.forget(c);
        assert_eq!(outline(&federation.agreed().await), "last=1");
        c.run("write apart 2").await;
        b.run("write later 3; rm last").await;
        federation.pass(30).await;
        assert_eq!(
            (a.outline().await, c.outline().await),
            ("later=3".into(), "apart=2 last=1".into())
        );
        assert_eq!(c.console().sync().await, Err(Refusal::Removed.into()));
        federation.admit(c.clone()).await;
        assert_eq!(outline(&federation.agreed().await), "apart=2 later=3");
    });
}

#[test]
fn a_site_that_is_restored_from_an_old_image_reuses_no_number() {
    for is_cut_off in [false, true] {
        Federation::run(3, FOLLOW, async |federation, [a, b, _]| {
            a.run("write early 1; write edited 2").await;
            federation.converge().await;
            let image = a.image();
            a.run("write lost 3; write edited 4; rm early").await;
            let lost = federation.agreed().await["/lost"].id;
            for site in federation.all().iter().skip(1).filter(|_| is_cut_off) {
                federation.sever(a, site);
            }
            a.restore(&image);
            a.run("write new 5").await;
            federation.pass(60).await;
            assert_ne!(picture(&a.client().await).await["/new"].id, lost);
            federation.simulation.mend();
            assert_eq!(outline(&federation.agreed().await), "edited=4 lost=3 new=5");
            assert_eq!(b.view_of(a).await.restores, 1);
        });
    }
}

/// Only `b` has the lost change, and it is away while `a` meets `c`.
#[test]
fn a_restored_site_that_misses_a_peer_goes_by_its_witness() {
    for is_witness_restored in [false, true] {
        Federation::run(4, FOLLOW, async |federation, [a, b, c]| {
            let (image, testimony) = (a.image(), a.witness.0.get());
            c.pause().await;
            a.run("write lost 1").await;
            federation.pass(10).await;
            b.pause().await;
            if is_witness_restored {
                a.witness.0.set(testimony);
            }
            a.restore(&image);
            c.resume().await;
            a.run("write new 2").await;
            federation.pass(30).await;
            assert_eq!(c.outline().await, "new=2");
            if is_witness_restored {
                b.resume().await;
                assert_eq!(b.console().sync().await, Err(Refusal::Reused(label("a")).into()));
                assert!(b.view_of(c).await.problem.is_some());
                assert_eq!([b.outline().await, c.outline().await], ["lost=1", "new=2"]);
            } else {
                assert_eq!(outline(&federation.agreed().await), "lost=1 new=2");
                // A plain crash costs no ID.
                b.pause().await;
                a.crash();
                a.run("rm new").await;
                federation.pass(30).await;
                assert_eq!((c.outline().await, c.view_of(a).await.restores), ("lost=1".into(), 1));
            }
        });
    }
}
