//! The site's charter, and whether it may number change sets yet.
//!
//! A site that has been restored from an old image would give its next change sets the numbers of
//! those that it has lost. So after each start it makes none until its peers have said what they
//! have of it. If that is more than it has itself, it goes on under a new ID.

use std::cell::{Cell, Ref, RefCell};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use plait_model::{FsError, Label, Origin, SiteId};
use plait_netproto::PublicKey;
use plait_runtime::{Pending, Signal, Turns};
use plait_sites::{Call, Charter, IDS_MAX, Life};

use crate::local::{Local, SEQUENCER};
use crate::site::Site;
use crate::{Fault, Refusal};

/// Once one peer has answered, the others are given this long.
const ROLL_CALL: Duration = Duration::from_secs(2);

pub(crate) struct Standing {
    charter: RefCell<Charter>,
    saving: Turns,
    first_heard: Cell<Option<Instant>>,
    /// The ID for which this run has a [`Life`].
    living_as: Cell<Option<SiteId>>,
    is_deposed: Cell<bool>,
}

impl Standing {
    pub(crate) async fn load(
        local: &Local,
        (own, name): (Origin, &Label),
        key: PublicKey,
        address: SocketAddr,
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
        Ok(Self { charter: charter.into(), saving, first_heard, living_as, is_deposed })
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

    /// For a site that has just heard of changes of its own which it does not have.
    pub(crate) fn take_new_id(&self, charter: &mut Charter) -> Result<(), Refusal> {
        if charter.members.values().map(|member| member.ids.len()).sum::<usize>() + 1 >= IDS_MAX {
            return Err(Refusal::TooManySites);
        }
        tracing::warn!(
            "this site has been restored from an old image; it fetches what it has lost, and goes on under a new ID"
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
        let id = self.standing.charter().id;
        if self.standing.living_as.get() != Some(id) {
            let begin = |charter: &mut Charter| {
                if self.standing.living_as.get() != Some(id) {
                    let life = Life {
                        after: self.local.clock().last_of(id),
                        id,
                        nonce: self.host.random_u64(),
                    };
                    charter.me_mut().add_life(life);
                }
                Ok(())
            };
            self.amend(begin).await?;
            self.standing.living_as.set(Some(id));
        }
        Ok(())
    }
}
