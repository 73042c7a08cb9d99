//! The examples of order in the paper on SLASH2, in every order of arrival.
//!
//! Sites `a` and `b` take the steps. After each, one more *courier* is paused, and so keeps the tree
//! of that moment. An observer, which has been paused throughout, then meets the couriers one by one.

use std::rc::Rc;

use super::federation::{Federation, OWNED, Site, catch_up};
use crate::trees::{outline, try_run};
use crate::world::seeds;

/// Who takes it, what it is, and the names after it.
type Step = (usize, &'static str, &'static str);

fn orders(count: usize) -> Vec<Vec<usize>> {
    let Some(last) = count.checked_sub(1) else { return vec![Vec::new()] };
    let with_last = |order: Vec<usize>| {
        (0..count).map(move |at| [&order[..at], &[last], &order[at..]].concat())
    };
    orders(last).into_iter().flat_map(with_last).collect()
}

/// Those below the folders of `a` and `b`. It reads no file, so it needs no other site.
async fn names(site: &Site) -> String {
    let (client, mut found, mut left) =
        (site.client().await, Vec::new(), vec!["a".to_owned(), "b".into()]);
    while let Some(path) = left.pop() {
        let id = client.resolve(path.as_bytes()).await.unwrap().id;
        for entry in client.list(id, plait_client::Cookie::default(), 100).await.unwrap().entries {
            let (path, attributes) =
                (format!("{path}/{}", entry.name), client.attributes(entry.inode).await.unwrap());
            match entry.kind {
                plait_client::Kind::Directory => {
                    found.push(format!("{path}/"));
                    left.push(path);
                }
                _ => found.push(format!("{path}:{}", attributes.size)),
            }
        }
    }
    assert_eq!(crate::world::problems(&client).await, [""; 0]);
    client.disconnect().await.unwrap();
    found.sort();
    found.join(" ")
}

fn check(start: &[(usize, &str)], steps: &[Step]) {
    let mut orders = orders(steps.len());
    orders.truncate(seeds(2, 24).count());
    for (seed, order) in (0..).zip(orders) {
        Federation::run(seed, OWNED, async |federation, [a, b, observer]| {
            let (owners, mut couriers) = ([a, b], Vec::new());
            for _ in steps {
                couriers.push(federation.found().await);
                federation.admit(Rc::clone(&couriers[couriers.len() - 1])).await;
            }
            for &(who, script) in start {
                owners[who].run(script).await;
                catch_up(owners[1 - who], owners[who]).await;
            }
            federation.converge().await;
            observer.pause().await;
            for (&(who, script, after), courier) in steps.iter().zip(&couriers) {
                owners[who].run(script).await;
                assert_eq!(names(owners[who]).await, after, "at once after {script}");
                catch_up(owners[1 - who], owners[who]).await;
                catch_up(courier, owners[who]).await;
                courier.pause().await;
            }
            a.pause().await;
            b.pause().await;
            observer.resume().await;
            let mut latest = 0;
            for &step in &order {
                couriers[step].resume().await;
                catch_up(observer, &couriers[step]).await;
                catch_up(&couriers[step], observer).await;
                couriers[step].pause().await;
                latest = step.max(latest);
                assert_eq!(names(observer).await, steps[latest].2, "after {step} of {order:?}");
            }
            federation.converge().await;
            assert_eq!(observer.outline().await, a.outline().await);
        });
    }
}

/// Section 2, and the first case of section 3. `b`, which has made `dir1`, is away throughout.
#[test]
fn a_file_never_shows_before_its_directory_and_waits_for_no_absent_site() {
    let steps = [
        (0, "write a/f1 1", "a/f1:10"),
        (0, "mkdir b/dir1", "a/f1:10 b/dir1/"),
        (0, "write b/dir1/abc 2", "a/f1:10 b/dir1/ b/dir1/abc:10"),
        (0, "write a/f2 3", "a/f1:10 a/f2:10 b/dir1/ b/dir1/abc:10"),
    ];
    check(&[], &steps);
}

/// The second case of section 3.
#[test]
fn a_directory_goes_with_its_children_whichever_removal_arrives_first() {
    let steps = [(0, "rm b/d/f", "b/d/ b/d/g:10"), (0, "rm b/d/g", "b/d/"), (1, "rmdir b/d", "")];
    check(&[(0, "mkdir b/d; write b/d/f 1; write b/d/g 2")], &steps);
}

/// The link across directories in section 3.
#[test]
fn a_link_at_another_site_outlives_the_first_name() {
    let steps = [
        (0, "write a/abc 1", "a/abc:10"),
        (1, "ln a/abc b/xyz", "a/abc:10 b/xyz:10"),
        (0, "rm a/abc", "b/xyz:10"),
        (1, "rm b/xyz", ""),
    ];
    check(&[], &steps);
}

/// Sections 3 and 7.1: an old entry for a name neither brings it back nor removes its successor.
#[test]
fn a_name_that_is_made_again_is_not_touched_by_older_entries() {
    let steps = [
        (1, "write b/abc 1", "b/abc:10"),
        (1, "rm b/abc", ""),
        (0, "write b/abc 2 20", "b/abc:20"),
    ];
    check(&[], &steps);
}

/// The end of section 7.1.
#[test]
fn a_removal_spares_a_file_that_has_been_made_again_unseen() {
    Federation::run(0, OWNED, async |federation, [a, b]| {
        b.run("write b/f 1").await;
        federation.converge().await;
        let client = a.client().await;
        b.replicator.borrow().freeze();
        b.run("rm b/f; write b/f 2").await;
        let thaw = async {
            federation.pass(1).await;
            b.replicator.borrow().thaw();
        };
        let (removed, ()) = futures_lite::future::zip(try_run(&client, "rm b/f"), thaw).await;
        assert_eq!(removed, Err(plait_client::FsError::Stale));
        assert_eq!(outline(&federation.agreed().await), "a/ b/ b/f=2");
    });
}
