//! Puts what a transaction has changed in an inode over what main has. It has been vetted, so the
//! two have changed different things.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

use plait_model::{FsError, Inode, InodeId, Lineage, Timestamp};

use super::{Delta, Transaction, attributes};
use crate::plan::stage::{Contents, Target};

/// The directories of main that the transactions of one stage have changed, as they are so far.
pub(super) type Pendings = RefCell<BTreeMap<InodeId, Target<'static>>>;

impl Transaction<'_> {
    /// The changes are marked as main's own.
    pub(super) async fn apply(
        &self,
        delta: Delta,
        pendings: Option<&Pendings>,
    ) -> Result<(), FsError> {
        let (stage, mark, id) = (self.stage, self.stage.mark(), delta.id);
        let Some(own) = &delta.own else { return stage.set(id, None).await.map(drop) };
        let [lost, mut gained] = delta.names();
        gained.iter_mut().for_each(|(_, pointer)| pointer.mark = mark);
        let Some(base) = &delta.base else {
            let lineage = Lineage { born: mark.generation, content: mark, ..Lineage::default() };
            let mut inode = Inode { lineage, ..own.inode().clone() };
            self.note_edit(&mut inode);
            let contents = inode.file().is_ok().then(|| Contents::Of(&self.own, Rc::clone(own)));
            return stage.set(id, Some(Target { inode, names: gained, contents })).await.map(drop);
        };
        let now = stage.inode(id).await?.ok_or(FsError::Stale)?;
        let pendings = pendings.filter(|_| now.is_directory());
        let Target { mut inode, mut names, .. } =
            pendings.and_then(|pendings| pendings.borrow_mut().remove(&id)).unwrap_or_else(|| {
                Target { inode: now.inode().clone(), names: now.names.clone(), contents: None }
            });
        names.retain(|(id, _)| lost.binary_search_by_key(id, |&(lost, _)| lost).is_err());
        names.extend(gained);
        join(&mut inode, base.inode(), own.inode());
        self.note_edit(&mut inode);
        if own.inode().lineage.content.generation > self.tree.base {
            inode.lineage.content = mark;
        }
        if let Some(pendings) = pendings {
            pendings.borrow_mut().insert(id, Target { inode, names, contents: None });
            return Ok(());
        }
        let contents = self.has_rewritten(own).then(|| {
            match now.inode().lineage.content == base.inode().lineage.content {
                true => Contents::Of(&self.own, Rc::clone(own)),
                false => {
                    Contents::Spliced([(self.base, Rc::clone(base)), (&self.own, Rc::clone(own))])
                }
            }
        });
        stage.set(id, Some(Target { inode, names, contents })).await.map(drop)
    }

    fn note_edit(&self, inode: &mut Inode) {
        let mark = self.stage.mark();
        (inode.lineage.edited, inode.lineage.witnessed) = (mark, mark.generation);
        inode.changed = Timestamp::from_clock(self.stage.server().host.wall_clock());
    }
}

/// Gives `main` each thing in which `own` differs from `base`, but for its names and bytes.
fn join(main: &mut Inode, base: &Inode, own: &Inode) {
    if attributes(own) != attributes(base) {
        (main.mode, main.owner, main.extras) = (own.mode, own.owner, own.extras.clone());
    }
    main.size = match own.size.cmp(&base.size) {
        Ordering::Less => own.size,
        Ordering::Equal => main.size,
        Ordering::Greater => main.size.max(own.size),
    };
    if own.accessed != base.accessed {
        main.accessed = own.accessed;
    }
    // Of two writes the later one's time counts, but a time that has been set is kept.
    let is_outdone = own.modified == own.changed && main.modified > own.modified.max(base.modified);
    if own.modified != base.modified && !is_outdone {
        main.modified = own.modified;
    }
}
