//! The site's charter, and whether it may number change sets yet.
//!
//! A site that has been restored from an old image would give its next change sets the numbers of
//! those that it has lost. So after each start it makes none until its peers have said what they
//! have of it. If that is more than it has itself, it goes on under a new ID. So it does if some
//! peer is away, unless its [`Witness`] says that it has lost nothing.

use std::cell::{Cell, Ref, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plait_model::{FsError, Label, Mark, Origin, SEQUENCER, SiteId, TreeId};
use plait_netproto::PublicKey;
use plait_runtime::{Pending, Signal, Turns};
use plait_sites::{Call, Charter, IDS_MAX, Life};

use crate::local::Local;
use crate::site::Site;
use crate::{Fault, Refusal};

/// Once one peer has answered, the others are given this long.
const ROLL_CALL: Duration = Duration::from_secs(2);

/// Remembers the site's last change set somewhere else than on its disks.
pub trait Witness {
    /// `None` if it does not know, or may itself have been restored.
    fn recall(&self) -> Option<Mark>;
    fn note(&self, last: Mark);
}

pub(crate) struct Standing {
    charter: RefCell<Charter>,
    saving: Turns,
    first_heard: Cell<Option<Instant>>,
    loaded_as: SiteId,
    /// Whether the witness knows of changes under that ID which the site lacks.
    has_lost: bool,
    /// The ID for which this run has a [`Life`].
    living_as: Cell<Option<SiteId>>,
    is_deposed: Cell<bool>,
    witness: Rc<dyn Witness>,
    /// The ID under which the site is known to have lost nothing.
    vouched: Cell<Option<SiteId>>,
}

impl Standing {
    pub(crate) async fn load(
        local: &Local,
        (own, name): (Origin, &Label),
        key: PublicKey,
        address: SocketAddr,
        witness: Rc<dyn Witness>,
    ) -> Result<Self, FsError> {
        let stored = local.books.charter().await?;
        let mut charter =
            stored.clone().unwrap_or_else(|| Charter::new(own, name.clone(), key, address));
        own_address(&mut charter, address);
        if stored.as_ref() != Some(&charter) {
            charter.revision += 1;
            local.call(SEQUENCER, Call::Save(Box::new(charter.clone()))).await?;
        }
        let (saving, first_heard, living_as, is_deposed) = Default::default();
        let last = witness.recall().filter(|last| last.site == charter.id);
        let has_lost = last.is_some_and(|last| last.generation > local.clock().last_of(last.site));
        let is_whole = !has_lost && (last.is_some() || charter.members.len() == 1);
        let vouched = Cell::new(is_whole.then_some(charter.id));
        let this = Self {
            loaded_as: charter.id,
            has_lost,
            charter: charter.into(),
            saving,
            first_heard,
            living_as,
            is_deposed,
            witness,
            vouched,
        };
        this.testify(local);
        Ok(this)
    }

    /// Comes after each order.
    pub(crate) fn testify(&self, local: &Local) {
        if let Some(site) = self.vouched.get() {
            self.witness.note(Mark {
                generation: local.clock().last_of(site),
                site,
                author: TreeId::MAIN,
            });
        }
    }

    pub(crate) fn charter(&self) -> Ref<'_, Charter> {
        self.charter.borrow()
    }

    pub(crate) async fn deposed(&self, changed: &Signal) {
        changed.until(|| self.is_deposed.get()).await;
    }
}

/// Whatever the others believe, a site knows best where it is.
pub(crate) fn own_address(charter: &mut Charter, address: SocketAddr) {
    let (revision, known) = charter.me().address;
    if known != address {
        charter.me_mut().address = (revision + 1, address);
    }
}

impl Site {
    /// Changes the charter, durably. Nothing sees the change before that.
    pub(crate) fn amend<'a, T: 'a>(
        &'a self,
        change: impl FnOnce(&mut Charter) -> Result<T, Fault> + 'a,
    ) -> Pending<'a, Result<T, Fault>> {
        Box::pin(async move {
            let _turn = self.standing.saving.take().await;
            let mut charter = self.standing.charter().clone();
            let value = change(&mut charter)?;
            if charter != *self.standing.charter() {
                charter.revision += 1;
                self.save(charter).await?;
            }
            Ok(value)
        })
    }

    async fn save(&self, charter: Charter) -> Result<(), FsError> {
        loop {
            match self.local.call(SEQUENCER, Call::Save(Box::new(charter.clone()))).await {
                Ok(_) => break,
                Err(FsError::Evicted) => {}
                Err(error) => {
                    // The stored charter is not, or may not be, the one that this process has.
                    self.standing.is_deposed.set(error != FsError::NoSpace);
                    self.changed.notify();
                    return Err(error);
                }
            }
        }
        self.standing.charter.replace(charter);
        self.follow_charter();
        Ok(())
    }

    /// For a site that has lost changes of its own, or may have.
    pub(crate) fn take_new_id(&self, charter: &mut Charter) -> Result<(), Refusal> {
        if charter.members.values().map(|member| member.ids.len()).sum::<usize>() + 1 >= IDS_MAX {
            return Err(Refusal::TooManySites);
        }
        tracing::warn!(
            "this site may have been restored from an old image; it goes on under a new ID, and fetches whatever it has lost"
        );
        // No origin has this bit.
        let draw = || SiteId(1 << 15 | self.host.random_u64() as u16);
        charter.id = std::iter::repeat_with(draw)
            .find(|&id| charter.author(id).is_none())
            .unwrap_or_default();
        let id = charter.id;
        charter.me_mut().ids.insert(id);
        Ok(())
    }

    pub(crate) fn note_heard(&self) {
        self.standing.first_heard.update(|first| first.or(Some(self.host.now())));
    }

    /// From when change sets may be made, if that is known yet.
    pub(crate) fn confirmed_from(&self) -> Option<Instant> {
        let first = self.standing.first_heard.get();
        match self.peers.borrow().values().all(|peer| peer.report().is_some()) {
            true => Some(first.unwrap_or(self.host.now())),
            false => first.map(|first| first + ROLL_CALL),
        }
    }

    /// Comes before each change set.
    pub(crate) async fn confirm(&self) -> Result<(), Fault> {
        let is_confirmed = || self.confirmed_from().is_some_and(|from| from <= self.host.now());
        if self.confirmed_from().is_none() {
            return Err(Fault::Cut);
        } else if !is_confirmed() {
            self.host.within(ROLL_CALL, self.changed.until(is_confirmed)).await;
        }
        let standing = &self.standing;
        let begin = |charter: &mut Charter| {
            if standing.living_as.get() != Some(charter.id) {
                let is_new = charter.id != standing.loaded_as;
                let has_heard_all = self.all_peers().iter().all(|peer| peer.report().is_some());
                if !is_new
                    && (standing.has_lost || !has_heard_all && standing.vouched.get().is_none())
                {
                    self.take_new_id(charter)?;
                }
                let (id, nonce) = (charter.id, self.host.random_u64());
                charter.me_mut().add_life(Life {
                    after: self.local.clock().last_of(id),
                    id,
                    nonce,
                });
            }
            Ok(charter.id)
        };
        if standing.living_as.get() != Some(standing.charter().id) {
            let id = self.amend(begin).await?;
            standing.living_as.set(Some(id));
            standing.vouched.set(Some(id));
            standing.testify(&self.local);
        }
        Ok(())
    }
}
