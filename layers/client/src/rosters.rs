//! The cached names of small directories, by directory.
//!
//! A roster follows each change to them, so it never has a wrong name. Once it has as many as its
//! directory, it is the listing, and the client need not save its changes and ask for one.

use std::collections::HashMap;

use hashlink::LruCache;
use plait_model::{Cookie, DirEntry, HashKey, InodeId, Name, Place, Target};

use crate::node::Node;

/// Each page of a listing sorts them all.
const ENTRIES_MAX: u64 = 1024;
/// What a name, or a roster, costs beside a name's bytes, with the table's spare room.
const ENTRY_BYTES: usize = 256;

pub(crate) struct Rosters {
    rosters: LruCache<InodeId, Roster>,
    bytes: usize,
    bytes_max: usize,
}

struct Roster {
    /// The number of the directory's [`Tenure`](crate::names::Tenure).
    tenure: u64,
    names: HashMap<Name, Target>,
    bytes: usize,
}

impl Rosters {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self { rosters: LruCache::new_unbounded(), bytes: 0, bytes_max }
    }

    pub(crate) fn set(&mut self, directory: &Node, tenure: u64, place: &Place, to: Option<Target>) {
        let earlier = self.rosters.remove(&directory.id);
        self.bytes -= earlier.as_ref().map_or(0, |earlier| earlier.bytes);
        if count_of(directory).is_none_or(|count| count > ENTRIES_MAX) {
            return;
        }
        let fresh = || Roster { tenure, names: HashMap::new(), bytes: ENTRY_BYTES };
        let mut roster = earlier.filter(|earlier| earlier.tenure == tenure).unwrap_or_else(fresh);
        let old = match to {
            Some(target) => roster.names.insert(place.name.clone(), target),
            None => roster.names.remove(&place.name),
        };
        let cost =
            |name: Option<Target>| name.map_or(0, |_| ENTRY_BYTES + place.name.as_bytes().len());
        roster.bytes = roster.bytes + cost(to) - cost(old);
        if roster.names.capacity() > 3 * roster.names.len() {
            roster.names.shrink_to_fit();
        }
        if !roster.names.is_empty() {
            self.bytes += roster.bytes;
            self.rosters.insert(directory.id, roster);
        }
        while self.bytes > self.bytes_max
            && let Some((_, oldest)) = self.rosters.remove_lru()
        {
            self.bytes -= oldest.bytes;
        }
    }

    /// All the entries that come after `after`, in the order and with the cookies that the server
    /// would give them. `None` unless all the directory's names are known.
    pub(crate) fn list(
        &mut self,
        directory: &Node,
        tenure: u64,
        key: HashKey,
        after: Cookie,
    ) -> Option<Vec<DirEntry>> {
        let count = count_of(directory)?;
        if count == 0 {
            return Some(Vec::new());
        }
        let roster = self.rosters.get(&directory.id).filter(|roster| roster.tenure == tenure)?;
        if roster.names.len() as u64 != count {
            return None;
        }
        let mut named: Vec<_> = roster
            .names
            .iter()
            .map(|entry| (key.bucket_of(entry.0).first_cookie(), entry))
            .collect();
        named.sort_unstable_by_key(|&(cookie, _)| cookie);
        // Only the server knows which of two names with one hash comes first.
        let has_collision = named.windows(2).any(|pair| pair[0].0 == pair[1].0);
        let rest = named.into_iter().filter(|&(cookie, _)| cookie > after);
        let entry = |(cookie, (name, &Target { inode, kind })): (_, (&Name, _))| DirEntry {
            name: name.clone(),
            inode,
            kind,
            cookie,
        };
        (!has_collision).then(|| rest.map(entry).collect())
    }
}

fn count_of(directory: &Node) -> Option<u64> {
    Some(directory.inode.borrow().as_ref()?.directory().ok()?.entries)
}
