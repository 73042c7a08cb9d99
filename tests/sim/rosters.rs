//! A listing that a client makes from its cached names is the one that the server would give.

use plait_client::{Client, Cookie, DirEntry, InodeId, NewKind, RenameMode};

use crate::world::{World, caching, directory_on, in_root, node, place, seeds};

async fn listing(client: &Client, directory: InodeId) -> Vec<DirEntry> {
    let mut all = Vec::<DirEntry>::new();
    loop {
        let after = all.last().map_or(Cookie(0), |last| last.cookie);
        match client.list(directory, after, 5).await.unwrap().entries {
            page if page.is_empty() => return all,
            page => all.extend(page),
        }
    }
}

#[test]
fn names_cookies_and_order_are_the_servers_whoever_has_changed_what() {
    for seed in seeds(4, 200) {
        World::run(seed, 1 + seed as u16 % 2, async |world| {
            let mut random = fastrand::Rng::with_seed(seed);
            let cache_bytes = if seed % 4 < 2 { 64 << 20 } else { 256 << 10 };
            let (client, other) =
                (world.client_in(&world.host, caching(cache_bytes)).await, world.client().await);
            let directories = [
                directory_on(&client, in_root("a"), 0).await,
                directory_on(&client, in_root("b"), seed as u8 % 2).await,
            ];
            let mut unasked = 0;
            for round in 0..12 {
                for _ in 0..20 {
                    let by = if round % 4 == 3 && random.u8(..8) == 0 { &other } else { &client };
                    let [from, to] = [(); 2].map(|()| {
                        place(directories[random.usize(..2)], &random.u8(..12).to_string())
                    });
                    drop([by.lookup(from.clone()).await, by.lookup(to.clone()).await]);
                    // Many are refused, as they should be.
                    drop(match random.u8(..8) {
                        0..3 => by.create(to, node(NewKind::File)).await.map(drop),
                        3 => by.create(to, node(NewKind::Directory)).await.map(drop),
                        4 => by.unlink(from).await,
                        5 => by.remove_directory(from).await,
                        6 => by.rename(from, to, RenameMode::Replace).await,
                        _ => by.rename(from, to, RenameMode::Exchange).await,
                    });
                }
                let directory = directories[random.usize(..2)];
                let sends = world.simulation.sends();
                let ours = listing(&client, directory).await;
                unasked += u32::from(world.simulation.sends() == sends);
                assert_eq!(ours, listing(&other, directory).await, "round {round}");
            }
            assert!(unasked > 0, "no listing has come from the cache");
        });
    }
}
