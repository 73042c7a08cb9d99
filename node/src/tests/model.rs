//! What one group should hold, and random calls to change it with.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;

const OBJECTS: u64 = 3;
const OBJECT_BYTES: u64 = 200_000;

#[derive(Clone, Default, PartialEq)]
pub(super) struct Model {
    values: BTreeMap<Bytes, Bytes>,
    intentions: BTreeMap<IntentionId, Bytes>,
    pointers: BTreeSet<BackPointer>,
    objects: BTreeMap<ObjectId, Rc<Vec<u8>>>,
}

impl Model {
    pub(super) async fn read_from(shard: &Shard, group: GroupId) -> Result<Self, NodeError> {
        let mut model = Self::default();
        let listings = [
            Call::Scan { from: Bytes::new(), to: Bytes::new(), limit: 1024 },
            Call::Intentions { after: None, limit: 1024 },
            Call::BackPointers { owner: object(0), after: None, limit: 1024 },
            Call::Objects { after: None, limit: 1024 },
        ];
        for listing in listings {
            match ask(shard, group, listing).await? {
                Answer::Scanned(entries) => model.values.extend(entries),
                Answer::Intentions(open) => {
                    model.intentions.extend(open.into_iter().map(|one| (one.id, one.plan)))
                }
                Answer::BackPointers(pointers) => model.pointers.extend(pointers),
                Answer::Objects(infos) => {
                    for info in infos {
                        let Answer::Data(data) =
                            ask(shard, group, read(info.id.words()[3])).await?
                        else {
                            panic!()
                        };
                        model.objects.insert(info.id, Rc::new(data.to_vec()));
                    }
                }
                other => panic!("{other:?}"),
            }
        }
        Ok(model)
    }

    pub(super) fn removal(&self) -> Call {
        let values = self.values.keys().map(|key| Op::Delete { key: key.clone() });
        let intentions = self.intentions.keys().map(|&id| Op::CloseIntention(id));
        let pointers = self
            .pointers
            .iter()
            .map(|pointer| Op::RemoveBackPointer { owner: object(0), pointer: pointer.clone() });
        let objects = self.objects.keys().map(|&object| Op::Remove { object });
        batch(values.chain(intentions).chain(pointers).chain(objects).collect())
    }

    /// Picks a call and applies it to the model.
    pub(super) fn step(&mut self, random: &mut Rng) -> Call {
        if random.bool() {
            // It holds, unless an acknowledged change has gone missing.
            let key = Bytes::from(format!("key {}", random.u16(..300)));
            let conditions = vec![Condition { value: self.values.get(&key).cloned(), key }];
            let ops = (0..random.usize(1..12)).map(|_| self.op(random)).collect();
            return Call::Batch(Batch { conditions, ops, ..Batch::default() });
        }
        let (number, offset, data) = (random.u64(..OBJECTS), place(random), bytes(random, 150_000));
        self.write(object(number), offset, &data);
        write(
            number,
            offset,
            data,
            if random.bool() { Stability::Stable } else { Stability::Unstable },
        )
    }

    fn op(&mut self, random: &mut Rng) -> Op {
        let key = Bytes::from(format!("key {}", random.u16(..300)));
        let id = IntentionId(random.u128(..8));
        let pointer = BackPointer {
            parent: random.u64(..2),
            transaction: random.u64(..2),
            name: vec![random.u8(..2)].into(),
        };
        let (target, other, offset) =
            (object(random.u64(..OBJECTS)), object(random.u64(..OBJECTS)), place(random));
        match random.u8(..24) {
            0 => {
                let plan = bytes(random, 100);
                self.intentions.insert(id, plan.clone());
                Op::OpenIntention(Intention { id, plan })
            }
            1 => {
                self.intentions.remove(&id);
                Op::CloseIntention(id)
            }
            2 => {
                self.pointers.insert(pointer.clone());
                Op::AddBackPointer { owner: object(0), pointer }
            }
            3 => {
                self.pointers.remove(&pointer);
                Op::RemoveBackPointer { owner: object(0), pointer }
            }
            4 | 5 => {
                let data = bytes(random, 10_000);
                self.write(target, offset, &data);
                Op::Write { object: target, offset, data }
            }
            6 => {
                Rc::make_mut(self.objects.entry(target).or_default()).resize(offset as usize, 0);
                Op::Truncate { object: target, size: offset }
            }
            7 => {
                let length = place(random) >> random.u8(..8);
                if let Some(contents) = self.objects.get_mut(&target) {
                    Rc::make_mut(contents)
                        .iter_mut()
                        .skip(offset as usize)
                        .take(length as usize)
                        .for_each(|byte| *byte = 0);
                }
                Op::Punch { object: target, offset, length }
            }
            8 if self.objects.contains_key(&other) => {
                self.objects.insert(target, self.objects[&other].clone());
                Op::Clone { source: other, target }
            }
            9 if random.bool() => {
                self.objects.remove(&target);
                Op::Remove { object: target }
            }
            10..15 => {
                self.values.remove(&key);
                Op::Delete { key }
            }
            _ => {
                let value = bytes(random, 1500);
                self.values.insert(key.clone(), value.clone());
                Op::Put { key, value }
            }
        }
    }

    fn write(&mut self, object: ObjectId, offset: u64, data: &[u8]) {
        let contents = Rc::make_mut(self.objects.entry(object).or_default());
        if !data.is_empty() {
            contents.resize(contents.len().max(offset as usize + data.len()), 0);
            contents[offset as usize..][..data.len()].copy_from_slice(data);
        }
    }
}

/// An offset, as often on a block boundary as not.
fn place(random: &mut Rng) -> u64 {
    let offset = random.u64(..OBJECT_BYTES);
    if random.bool() { offset } else { offset / 4096 * 4096 }
}

fn bytes(random: &mut Rng, length_max: usize) -> Bytes {
    let mut bytes = vec![0; random.usize(..=length_max)];
    random.fill(&mut bytes);
    bytes.into()
}
