use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use plait_blockdev::{BlockAddr, block_checksum};

use super::*;

const PAGES_MAX: usize = 8;

/// A tree whose disk is a map, beside a model of what it should hold.
struct Rig {
    tree: Tree,
    stored: BTreeMap<BlockAddr, Bytes>,
    issued: u64,
    model: BTreeMap<Bytes, Bytes>,
}

impl Rig {
    fn retry<T>(&mut self, attempt: impl Fn(&Tree) -> Result<T, Missing>) -> (T, Vec<Held>) {
        let mut held = Vec::new();
        loop {
            match attempt(&self.tree) {
                Ok(value) => return (value, held),
                Err(Missing(pages)) => held.extend(pages.iter().map(|ptr| {
                    self.tree
                        .insert_loaded(ptr.id(), Page::decode(&self.stored[&ptr.id()]).unwrap())
                })),
            }
        }
    }

    fn apply(&mut self, changes: Changes) {
        let _held = self.retry(|tree| tree.prepare(&changes));
        self.tree.apply(&changes);
        for (key, value) in changes {
            match value {
                Some(value) => self.model.insert(key, value),
                None => self.model.remove(&key),
            };
        }
    }

    fn checkpoint(&mut self) {
        let mut store = |page: Bytes| {
            self.issued += 2;
            let addrs = [self.issued, self.issued + 1].map(BlockAddr);
            let ptr = PagePtr { addrs, checksum: block_checksum(&page) };
            self.stored.extend(addrs.map(|addr| (addr, page.clone())));
            Ok::<_, ()>(ptr)
        };
        for addr in self.tree.freeze(&mut store).unwrap().superseded {
            self.stored.remove(&addr).unwrap();
        }
        (0..4).for_each(|_| self.tree.trim());
        assert!(self.tree.pages_in_memory() <= PAGES_MAX);
    }

    fn check(&mut self, from: &Bytes, to: &Bytes) {
        let (found, _) = self.retry(|tree| {
            let mut found = Vec::new();
            let _ = tree.scan(from, to, &mut |key, value| {
                found.push((key.to_vec(), value.to_vec()));
                ControlFlow::Continue(())
            })?;
            Ok((found, tree.get(from)?.map(Bytes::copy_from_slice)))
        });
        let expected = self.model.range(from.clone()..).take_while(|(key, _)| *key < to);
        assert!(
            found.0.into_iter().eq(expected.map(|(key, value)| (key.to_vec(), value.to_vec())))
        );
        assert_eq!(found.1.as_ref(), self.model.get(from));
    }
}

/// Long shared prefixes make long separators, and so a deep tree from few keys.
fn key(number: u16) -> Bytes {
    [&[b'k'; 500][..usize::from(number % 3) * 250], &number.to_be_bytes()].concat().into()
}

#[test]
fn the_tree_agrees_with_a_map_and_shrinks_back_to_one_page() {
    for seed in 0..20 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut rig = Rig {
            tree: Tree::new(None, PAGES_MAX),
            stored: BTreeMap::new(),
            issued: 0,
            model: BTreeMap::new(),
        };
        for round in 0..400 {
            let removals = if round < 250 { 50 } else { 230 };
            let change = |random: &mut fastrand::Rng| {
                let length = [0, 20, 200, 1500][random.usize(..4)];
                (
                    key(random.u16(..1500)),
                    (random.u8(..) > removals).then(|| vec![random.u8(..); length].into()),
                )
            };
            rig.apply((0..random.usize(1..30)).map(|_| change(&mut random)).collect());
            if random.u8(..) < 40 {
                rig.checkpoint();
                rig.check(&key(random.u16(..1500)), &key(random.u16(..1500)));
            }
        }
        rig.check(&Bytes::new(), &Bytes::from_static(&[0xff]));
        rig.apply(rig.model.keys().map(|key| (key.clone(), None)).collect());
        rig.checkpoint();
        assert_eq!(rig.stored.len(), 2, "seed {seed}");
    }
}
