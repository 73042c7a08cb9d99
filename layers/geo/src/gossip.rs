//! Sites keep telling their peers who the members are, how far each has got, and whom they reach.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;
use plait_merge::Clock;
use plait_model::Origin;
use plait_sites::{Charter, IDS_MAX, Member};

use crate::links::Link;
use crate::peer::Peer;
use crate::protocol::{Report, Request};
use crate::site::Site;
use crate::standing::own_address;
use crate::{Fault, Refusal};

const PING_INTERVAL: Duration = Duration::from_secs(2);
/// A link on which nothing arrives for this long is closed.
const SILENCE_MAX: Duration = Duration::from_secs(10);
/// Between two reports.
const REPORT_PAUSE: Duration = Duration::from_millis(5);
const UNANSWERED_MAX: usize = 4;

pub(crate) fn report(site: &Site) -> Report {
    let (charter, ledger, peers) = (site.standing.charter(), site.local.ledger(), site.all_peers());
    let others = peers.iter().map(|peer| (peer.origin, peer.progress.borrow().has.clone()));
    Report {
        members: charter.members.clone(),
        progress: others.chain([(charter.own, ledger.clock)]).collect(),
        offered: ledger.offered.map(|(_, clock)| clock).unwrap_or_default(),
        reach: peers
            .iter()
            .filter_map(|peer| Some((peer.origin, site.route(peer.origin)?.0)))
            .collect(),
    }
}

/// Returns when the link should be closed.
pub(crate) async fn keep_telling(site: &Site, peer: &Peer, link: &Rc<Link>) {
    let tell = async {
        // Each call has a clone until it is answered.
        let (unanswered, mut told) = (Rc::new(()), None);
        while !peer.is_dismissed() {
            let news = || Some(report(site)).filter(|now| told.as_ref() != Some(now));
            let may_tell = || Rc::strong_count(&unanswered) <= UNANSWERED_MAX;
            let news = site
                .host
                .within(PING_INTERVAL, site.changed.wait_for(|| may_tell().then(news)?))
                .await;
            told = news.clone().or(told);
            let (link, counted, peer) =
                (Rc::clone(link), Rc::clone(&unanswered), site.peer(peer.origin));
            site.spawn(async move |site| {
                let (is_news, reply) =
                    (news.is_some(), link.call(&news.map_or(Request::Ping, Request::Report)).await);
                // The next greeting will say why.
                if reply.is_err() && peer.is_some() {
                    link.duplex.close();
                }
                drop(counted);
                if is_news {
                    site.changed.notify();
                }
            });
            site.host.sleep(REPORT_PAUSE).await;
        }
        // So that it knows.
        drop(site.host.within(PING_INTERVAL, link.call(&Request::Report(report(site)))).await);
    };
    or(tell, link.meter.silence(SILENCE_MAX)).await;
}

pub(crate) async fn hear(site: &Site, from: &Peer, report: Report) -> Result<(), Fault> {
    let clocks = || report.progress.values().chain([&report.offered]);
    if report.progress.len() > IDS_MAX || !clocks().all(|clock| clock.is_sound(IDS_MAX)) {
        return Err(Fault::Malformed("a report has a clock that cannot be".into()));
    }
    let mut seen = Clock::default();
    clocks().for_each(|clock| seen.join(clock));
    hear_of(site, &report.members, Some(&seen)).await?;
    for (&origin, clock) in &report.progress {
        let Some(peer) = site.peer(origin) else { continue };
        let has = &mut peer.progress.borrow_mut().has;
        // One that has been restored has less than it had, so its own word counts for more.
        if origin == from.origin {
            *has = clock.clone();
        } else if peer.link().is_none() {
            has.join(clock);
        }
    }
    from.set_report(report);
    site.note_heard();
    site.changed.notify();
    Ok(())
}

/// Takes in another site's list of members. `seen` is what any of them is known to have.
pub(crate) async fn hear_of(
    site: &Site,
    members: &BTreeMap<Origin, Member>,
    seen: Option<&Clock>,
) -> Result<(), Fault> {
    site.amend(|charter| join(site, charter, members, seen)).await
}

pub(crate) fn join(
    site: &Site,
    charter: &mut Charter,
    members: &BTreeMap<Origin, Member>,
    seen: Option<&Clock>,
) -> Result<(), Fault> {
    let (before, clock) = (charter.clone(), site.local.clock());
    charter.join(members);
    if charter.members.values().map(|member| member.ids.len().max(1)).sum::<usize>() > 2 * IDS_MAX {
        return Err(Refusal::TooManySites.into());
    } else if let Some(member) = before.impostor(charter, &clock) {
        return Err(Refusal::Reused(member.name.clone()).into());
    }
    own_address(charter, before.me().address.1);
    if seen.is_some_and(|seen| seen.last_of(charter.id) > clock.last_of(charter.id)) {
        site.take_new_id(charter)?;
    }
    Ok(())
}

/// What every member has, with nothing concurrent still to come.
pub(crate) fn stable(site: &Site) -> Clock {
    let own = site.local.clock();
    site.all_peers().iter().fold(own.clone(), |stable, peer| {
        let progress = &mut *peer.progress.borrow_mut();
        if let Some(clock) = progress.settling.take_if(|clock| own.includes(clock)) {
            progress.settled = clock;
        }
        if own.includes(&progress.has) {
            progress.settled = progress.has.clone();
        } else {
            progress.settling.get_or_insert_with(|| progress.has.clone());
        }
        let is_behind = !progress.has.includes(&own) || site.local.ledger().noted > 0;
        progress.behind_since = is_behind.then(|| progress.behind_since.unwrap_or(site.host.now()));
        stable.meet(&progress.settled)
    })
}
