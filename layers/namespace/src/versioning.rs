//! Turns a round's changes to the trees into what is stored.
//!
//! | Tree     | The record's last version                 | Is                                       |
//! |----------|-------------------------------------------|------------------------------------------|
//! | main     | was born after every pinned generation    | replaced or removed                      |
//! | main     | is one that a pinned generation has       | moved to the history                     |
//! | a branch | is not in the base                        | replaced or removed in the overlay       |
//! | a branch | is in the base                            | covered there, if need be by a whiteout  |

use bytes::Bytes;
use plait_model::keys::{self, Table};
use plait_model::{Denial, FsError, TreeId, encode};
use plait_netproto::node::Generation;
use plait_versions::{View, history};

use crate::records::Overlay;
use crate::server::Namespace;

pub(crate) struct Stored {
    pub records: Overlay,
    /// These are only ever scanned, and so are not cached.
    pub history: Overlay,
    /// Whether something that has been replaced or removed still takes room.
    pub keeps_removed: bool,
}

pub(crate) async fn store(main: &Namespace, changes: Overlay) -> Result<Stored, FsError> {
    let mut stored =
        Stored { records: Overlay::new(), history: Overlay::new(), keeps_removed: false };
    let (sealed, landing) = (main.sealed(), main.view().overlay);
    if sealed.is_some() {
        let own = changes.keys().filter(|key| Table::holding(key).is_some());
        Box::pin(main.records.warm(View::LIVE, own.cloned().collect())).await?;
    }
    for (key, record) in changes {
        match (keys::split(&key), sealed) {
            ((TreeId::MAIN, _), None) => {
                let value = record.map(|record| history::stamp(main.mark().generation, &record));
                stored.records.insert(key, value);
            }
            ((TreeId::MAIN, _), Some(sealed)) => {
                stored.records.extend(landing.map(|stage| (keys::in_tree(stage, &key), None)));
                let old = main.records.get(key.clone()).await?;
                stored.supersede(key, old, record, sealed, main.mark().generation)?;
            }
            ((branch, beneath), _) => {
                let value = match record {
                    Some(record) => Some(history::stamp(Generation(0), &record)),
                    None => {
                        let base = main.trees.get(branch).ok_or(Denial::Gone)?.base;
                        Box::pin(main.records.inherited(base, beneath))
                            .await?
                            .map(|_| history::WHITEOUT)
                    }
                };
                if value == Some(history::WHITEOUT) {
                    stored.keeps_removed = true;
                }
                stored.records.insert(key, value);
            }
        }
    }
    Ok(stored)
}

impl Stored {
    fn supersede(
        &mut self,
        key: Bytes,
        old: Option<Bytes>,
        new: Option<Bytes>,
        sealed: Generation,
        now: Generation,
    ) -> Result<(), FsError> {
        let mut born = old.as_ref().map(history::unstamp).transpose()?.map(|(born, _)| born);
        if let Some(then) = born.take_if(|born| *born <= sealed) {
            self.history.insert(history::past(&key, now), old);
            self.history.insert(history::ended(&key, now), Some(encode(&then)));
            self.keeps_removed = true;
        }
        // Every change shows in an inode's record, so only those are indexed.
        if let Some((inode, _)) =
            keys::parse(&key).filter(|_| Table::holding(&key) == Some(Table::Inodes))
        {
            match (born, &new) {
                (None, Some(_)) => {
                    self.history.insert(history::born(now, inode), Some(Bytes::new()))
                }
                (Some(born), None) => self.history.insert(history::born(born, inode), None),
                _ => None,
            };
        }
        self.records.insert(key, new.map(|record| history::stamp(born.unwrap_or(now), &record)));
        Ok(())
    }
}
