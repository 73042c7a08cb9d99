//! Answers the cluster's own processes: an operator's commands, and clients' errands.

use std::time::Duration;

use bytes::Bytes;
use plait_model::{
    FORWARDED_BYTES_MAX, FsError, ReplicatorAnswer, ReplicatorReply, ReplicatorRequest, decode,
    encode,
};
use plait_netproto::{ClientId, Service};
use plait_runtime::Pending;
use plait_sites::{Member, Standing};
use serde::Serialize;

use crate::console::Command;
use crate::peer::Peer;
use crate::site::Site;
use crate::{Fault, Overview, SiteState, SiteView, gossip, membership, owned, verify};

impl Service for Site {
    type Request = ReplicatorRequest;
    type Reply = ReplicatorReply;

    fn reply_bytes(request: &ReplicatorRequest) -> usize {
        if matches!(request, ReplicatorRequest::Errand(..)) { FORWARDED_BYTES_MAX } else { 0 }
    }

    async fn handle(&self, _: ClientId, request: ReplicatorRequest) -> ReplicatorReply {
        ReplicatorReply(match request {
            ReplicatorRequest::Ping => Ok(ReplicatorAnswer::Done),
            ReplicatorRequest::Errand(ticket, errand) => {
                Box::pin(owned::run_errand(self, ticket, errand)).await
            }
            ReplicatorRequest::Command(command) => {
                obey(self, &command).await.map(ReplicatorAnswer::Data)
            }
        })
    }
}

async fn obey(site: &Site, command: &[u8]) -> Result<Bytes, FsError> {
    fn encoded<'a, T: Serialize>(
        work: impl Future<Output = Result<T, Fault>> + 'a,
    ) -> Pending<'a, Bytes> {
        Box::pin(async { encode(&work.await) })
    }
    let peers: Vec<_> = site.all_peers().iter().map(|peer| peer.origin).collect();
    let work = match decode(command)? {
        Command::Invite(lifetime) => encoded(membership::invite(site, lifetime)),
        Command::Join(ticket) => encoded(membership::join(site, ticket)),
        Command::List => encoded(overview(site)),
        Command::SetPaused(is_paused) => encoded(membership::set_paused(site, is_paused)),
        Command::Sync if !site.standing.charter().me().is_present() => {
            encoded(async { Err::<(), _>(membership::dismissal(site).into()) })
        }
        Command::Sync => encoded(site.sync(&peers)),
        Command::Pull(top) => encoded(owned::pull(site, top)),
        Command::Evict(top) => encoded(owned::evict(site, top)),
        Command::Verify { repairs } => encoded(verify::verify(site, repairs)),
        Command::Remove { name, force } => {
            encoded(async move { membership::remove(site, &name, force).await })
        }
    };
    Ok(work.await)
}

async fn overview(site: &Site) -> Result<Overview, Fault> {
    gossip::stable(site);
    let (charter, ledger) = (site.standing.charter().clone(), site.local.ledger());
    let state = match charter.me().standing {
        Standing::Removed(_) => SiteState::Removed,
        Standing::Leaving => SiteState::Leaving,
        Standing::Active if charter.is_paused => SiteState::Paused,
        Standing::Active => SiteState::Running,
    };
    let problem = site
        .pace
        .problem
        .borrow()
        .as_ref()
        .filter(|fault| !fault.is_passing())
        .map(Fault::to_string);
    let mut sites = vec![SiteView { problem, ..view(charter.me(), state) }];
    for peer in site.all_peers() {
        let Some(member) = charter.members.get(&peer.origin) else { continue };
        sites.push(peer_view(site, &peer, member).await?);
    }
    sites[1..].sort_by(|one, other| one.name.cmp(&other.name));
    Ok(Overview {
        sites,
        log_entries: ledger.entries,
        log_entries_max: site.log_entries_max,
        delete_markers: ledger.markers,
    })
}

fn view(member: &Member, state: SiteState) -> SiteView {
    let (lag_changes, lag, is_ahead, sent_bytes, received_bytes, absence, problem) =
        Default::default();
    let (name, address, restores) =
        (member.name.clone(), member.address.1, member.ids.len().saturating_sub(1));
    SiteView {
        name,
        address,
        state,
        lag_changes,
        lag,
        is_ahead,
        sent_bytes,
        received_bytes,
        restores,
        absence,
        problem,
    }
}

async fn peer_view(site: &Site, peer: &Peer, member: &Member) -> Result<SiteView, Fault> {
    let state = match site.route(peer.origin) {
        _ if member.standing == Standing::Leaving => SiteState::Leaving,
        Some((1, _)) => SiteState::Connected,
        Some(_) => SiteState::Relayed,
        None => SiteState::Away,
    };
    let (ledger, has) = (site.local.ledger(), peer.progress.borrow().has.clone());
    // What the log no longer has cannot be counted, but it is something.
    let mut lag_changes = ledger.noted
        + if has.includes(&ledger.horizon) { 0 } else { u64::from(ledger.trimmed.0 > 0) };
    let count = |_, change_set: plait_sites::ChangeSet| {
        lag_changes += if has.includes(&change_set.clock) { 0 } else { change_set.entries };
        true
    };
    site.local.books.for_change_sets((ledger.trimmed, ledger.position), count).await?;
    let [sent_bytes, received_bytes] = peer.traffic();
    let problem = peer.dialling.objection.borrow().clone().or(peer.intake.problem.borrow().clone());
    Ok(SiteView {
        lag_changes,
        lag: peer
            .progress
            .borrow()
            .behind_since
            .map_or(Duration::ZERO, |since| site.host.now() - since),
        is_ahead: !ledger.clock.includes(&has),
        sent_bytes,
        received_bytes,
        absence: peer.dialling.last_failure.borrow().clone().filter(|_| peer.link().is_none()),
        problem: problem.filter(|fault| !fault.is_passing()).map(|fault| fault.to_string()),
        ..view(member, state)
    })
}
