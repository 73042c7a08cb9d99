//! Walking the whole index, a leaf at a time, while it changes and past pages that are lost.

use std::rc::Rc;

use bytes::Bytes;

use super::{Held, Index, Missing};
use crate::pages::PagePtr;

/// One leaf, from some key on.
pub(crate) struct Visit {
    /// Or the page that could not be read.
    pub entries: Result<Vec<(Bytes, Bytes)>, PagePtr>,
    /// The readable stored pages that end where this visit does. So a walk meets each page once.
    pub pages: Vec<PagePtr>,
    /// Where the next visit starts.
    pub end: Option<Bytes>,
    _held: Vec<Held>,
}

impl Index {
    /// No other task runs between the look at the leaf and the caller's next line.
    pub(crate) async fn visit(self: &Rc<Self>, from: &[u8]) -> Visit {
        let (mut held, mut unreadable) = (Vec::new(), None);
        loop {
            let missing = {
                let tree = self.tree.borrow();
                let descent = tree.descend(from);
                let entries = match descent.leaf {
                    Ok(leaf) => {
                        let start = leaf.search(from).unwrap_or_else(|index| index);
                        let entries = (start..leaf.len()).map(|index| leaf.entry(index));
                        let copy = Bytes::copy_from_slice;
                        Ok(entries.map(|(key, value)| (copy(key), copy(value))).collect())
                    }
                    Err(ptr) => Err(ptr),
                };
                match entries {
                    Err(ptr) if unreadable != Some(ptr) => ptr,
                    entries => {
                        let pages = descent.pages.into_iter();
                        let pages = pages.filter(|&(ptr, last)| last && Some(ptr) != unreadable);
                        return Visit {
                            entries,
                            pages: pages.map(|(ptr, _)| ptr).collect(),
                            end: descent.end.map(Bytes::copy_from_slice),
                            _held: held,
                        };
                    }
                }
            };
            if self.load(Missing(vec![missing]), &mut held).await.is_err() {
                unreadable = Some(missing);
            }
        }
    }
}
