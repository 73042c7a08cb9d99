//! Waiting until sites have each other's changes.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use plait_merge::Clock;
use plait_model::Origin;
use plait_runtime::Pending;
use plait_sites::Member;

use crate::peer::Peer;
use crate::protocol::{Request, answer_is};
use crate::site::Site;
use crate::{Fault, gossip};

/// For a dial, and then for word of a way through other sites.
const DIAL_WAIT: Duration = Duration::from_secs(15);
const RELAY_WAIT: Duration = Duration::from_secs(1);
/// For a site to come back, while its changes are awaited.
const ABSENCE_MAX: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(250);
/// After the first, each has what the others had written. Further ones spread that, and the forks
/// that it has brought about.
const ROUNDS_MAX: u32 = 4;
const BREAKS_MAX: u32 = 3;

impl Site {
    /// Dials a site at once, unless there is a way to it already.
    pub(crate) async fn reach(&self, to: Origin, patience: Duration) -> Result<(), Fault> {
        let (peer, is_there) =
            (self.peer(to).ok_or_else(|| self.unreachable(to))?, || self.route(to).is_some());
        if !is_there() && !self.standing.charter().is_paused {
            let failures = peer.dialling.failures.get();
            peer.dialling.is_urged.set(true);
            self.changed.notify();
            // A dial that was under way already does not count.
            let has_failed =
                || peer.dialling.failures.get() > failures && !peer.dialling.is_urged.get();
            self.host.within(patience, self.changed.until(|| is_there() || has_failed())).await;
            if self.peers.borrow().len() > 1 {
                self.host.within(RELAY_WAIT, self.changed.until(is_there)).await;
            }
        }
        if is_there() { Ok(()) } else { Err(self.unreachable(to)) }
    }

    /// Waits until this site has what another has said that it has.
    pub(crate) fn catch_up<'a>(
        &'a self,
        with: Origin,
        clock: &'a Clock,
    ) -> Pending<'a, Result<(), Fault>> {
        Box::pin(async move {
            let (peers, mut last_seen) = (self.all_peers(), self.host.now());
            let failures: BTreeMap<_, _> =
                peers.iter().map(|peer| (peer.origin, peer.intake.failures.get())).collect();
            let has_all = || self.local.clock().includes(clock);
            while !has_all() {
                let lasting = |peer: &Peer| {
                    let is_new = Some(&peer.intake.failures.get()) > failures.get(&peer.origin);
                    peer.intake
                        .problem
                        .borrow()
                        .clone()
                        .filter(|fault| is_new && !fault.is_passing())
                };
                match self.route(with) {
                    Some((_, peer)) => {
                        lasting(&peer).map_or(Ok(()), Err)?;
                        last_seen = self.host.now();
                        peer.intake.is_urged.set(true);
                        self.changed.notify();
                    }
                    None if self.host.now() - last_seen > ABSENCE_MAX => {
                        return Err(self.unreachable(with));
                    }
                    None => {}
                }
                self.host.within(POLL, self.changed.until(has_all)).await;
            }
            Ok(())
        })
    }

    /// Returns once these sites and this one each have all that the other had written.
    pub(crate) async fn sync(&self, sites: &[Origin]) -> Result<(), Fault> {
        if self.standing.charter().is_paused {
            return Err(Fault::Paused);
        }
        let _hurry = Rc::clone(&self.courtesy.hurry);
        let reached = join_all(sites.iter().map(|&site| self.reach(site, DIAL_WAIT))).await;
        let (mut left, mut failures) = (Vec::new(), Vec::new());
        for (&site, outcome) in sites.iter().zip(reached) {
            outcome.map_or_else(|fault| failures.push(fault), |()| left.push(site));
        }
        for _ in 0..ROUNDS_MAX {
            if left.is_empty() {
                break;
            }
            let own = self.capture().await?.clock;
            let outcomes = join_all(left.iter().map(|&site| self.exchange(site, &own))).await;
            let is_level =
                outcomes.iter().flatten().all(|theirs| theirs.includes(&self.local.clock()));
            let mut outcomes = outcomes.into_iter();
            left.retain(|_| {
                outcomes.next().and_then(Result::err).map(|fault| failures.push(fault)).is_none()
            });
            if is_level {
                break;
            }
        }
        let names = |fault: &Fault| {
            if let Fault::Unreachable(names) = fault { names.clone() } else { Vec::new() }
        };
        match failures.iter().flat_map(names).collect::<Vec<_>>() {
            names if names.is_empty() => failures.pop().map_or(Ok(()), Err),
            names => Err(Fault::Unreachable(names)),
        }
    }

    /// Returns what the site has.
    async fn exchange(&self, site: Origin, own: &Clock) -> Result<Clock, Fault> {
        for _ in 0..BREAKS_MAX {
            let members = self.standing.charter().members.clone();
            match self.call(site, Request::Sync(own.clone(), members)).await {
                Err(fault) if fault.is_passing() => self.reach(site, DIAL_WAIT).await?,
                answer => {
                    let theirs = answer_is!(answer?, Clock)?;
                    return self.catch_up(site, &theirs).await.map(|()| theirs);
                }
            }
        }
        Err(self.unreachable(site))
    }
}

pub(crate) async fn answer(
    site: &Site,
    peer: &Peer,
    theirs: &Clock,
    members: &BTreeMap<Origin, Member>,
) -> Result<Clock, Fault> {
    let _hurry = Rc::clone(&site.courtesy.hurry);
    gossip::hear_of(site, members, Some(theirs)).await?;
    // So that the caller can be fetching while this site is.
    drop(site.capture().await?);
    // That the caller is out of reach is not for it to hear as its own doing.
    let blame = |fault| if let Fault::Unreachable(_) = fault { Fault::Cut } else { fault };
    site.catch_up(peer.origin, theirs).await.map_err(blame)?;
    let own = site.seal().await?.clock;
    peer.progress.borrow_mut().awaited = own.clone();
    Ok(own)
}
