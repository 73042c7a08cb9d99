//! The pages in memory that are the same on disk. The oldest goes first, with a second chance if
//! it was used, and none goes while somebody else holds it.

use std::cell::Cell;
use std::rc::Rc;

use hashlink::LinkedHashMap;
use plait_blockdev::BlockAddr;
use rustc_hash::FxBuildHasher;

use super::page::Page;

/// How many pages one trim may spare, so that it is quick when most are held.
const SPARED_MAX: usize = 256;

#[derive(Default)]
pub(super) struct Cache(LinkedHashMap<BlockAddr, Slot, FxBuildHasher>);

struct Slot {
    page: Rc<Page>,
    used: Cell<bool>,
}

impl Cache {
    pub(super) fn get(&self, addr: BlockAddr) -> Option<&Page> {
        let slot = self.0.get(&addr)?;
        slot.used.set(true);
        Some(&slot.page)
    }

    pub(super) fn insert(&mut self, addr: BlockAddr, page: Page) -> Rc<Page> {
        let page = Rc::new(page);
        self.0.insert(addr, Slot { page: Rc::clone(&page), used: Cell::new(false) });
        page
    }

    pub(super) fn remove(&mut self, addr: BlockAddr) -> Option<Page> {
        self.0.remove(&addr).map(|slot| Rc::unwrap_or_clone(slot.page))
    }

    pub(super) fn trim(&mut self, pages_max: usize) {
        let mut spared = 0;
        while self.0.len() > pages_max
            && spared < SPARED_MAX
            && let Some((addr, slot)) = self.0.pop_front()
        {
            if slot.used.replace(false) || Rc::strong_count(&slot.page) > 1 {
                self.0.insert(addr, slot);
                spared += 1;
            }
        }
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
