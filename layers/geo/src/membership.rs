//! Inviting, joining, pausing and removing sites.

use std::time::{Duration, UNIX_EPOCH};

use plait_model::Label;
use plait_netproto::PublicKey;
use plait_sites::{Charter, IDS_MAX, Invitation, Member, SITES_MAX, Standing};
use sha2::{Digest, Sha256};

use crate::protocol::{Answer, Application, Reply, Request, answer_is};
use crate::site::Site;
use crate::{Fault, Refusal, Ticket, gossip, links, owned};

const INVITATIONS_MAX: usize = 64;

fn now_seconds(site: &Site) -> u64 {
    site.host.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// What a site that has been removed is told.
pub(crate) fn dismissal(site: &Site) -> Refusal {
    if site.local.groups().map().is_owned() { Refusal::HasLeft } else { Refusal::Removed }
}

pub(crate) async fn invite(site: &Site, lifetime: Duration) -> Result<Ticket, Fault> {
    let (secret, now) = (site.host.random(), now_seconds(site));
    site.amend(|charter| {
        if !charter.me().is_present() {
            return Err(dismissal(site).into());
        }
        // Spent ones stay for as long as there is room, so that their holders are told why.
        if charter.invitations.len() >= INVITATIONS_MAX {
            let spent =
                charter.invitations.iter().position(|it| it.used_by.is_some() || it.expires <= now);
            charter.invitations.remove(spent.ok_or(Refusal::TooManyInvitations(INVITATIONS_MAX))?);
        }
        let (digest, expires) =
            (Sha256::digest(secret).into(), now.saturating_add(lifetime.as_secs()));
        charter.invitations.push(Invitation { digest, expires, used_by: None });
        Ok(Ticket { address: charter.me().address.1, key: site.passport.public(), secret })
    })
    .await
}

/// At the site that has invited. `key` is the one that the applicant has proved to have.
pub(crate) async fn admit(site: &Site, key: PublicKey, application: Application) -> Reply {
    let (digest, now): ([u8; 32], _) =
        (Sha256::digest(application.secret).into(), now_seconds(site));
    site.amend(|charter| {
        let is_member = charter.peers().any(|(_, member)| member.key == key);
        let invitation = charter.invitations.iter_mut().find(|it| it.digest == digest);
        let invitation = invitation.ok_or(Refusal::WrongInvitation)?;
        match invitation.used_by.replace(key) {
            // Its answer has been lost.
            Some(user) if user == key && is_member => Ok(()),
            Some(_) => Err(Refusal::UsedInvitation.into()),
            None if invitation.expires <= now => Err(Refusal::ExpiredInvitation.into()),
            None => Ok(enrol(site, charter, key, application)?),
        }
    })
    .await?;
    Ok(Answer::Report(gossip::report(site)))
}

fn enrol(
    site: &Site,
    charter: &mut Charter,
    key: PublicKey,
    application: Application,
) -> Result<(), Refusal> {
    let (Application { origin, member, policy, style, knows, .. }, map) =
        (application, site.local.groups().map());
    let own_policy = map.site.as_ref().map(|site| site.policy).unwrap_or_default();
    let known = charter.members.get(&origin);
    // It has been restored to a time before it joined.
    let is_back = known.is_some_and(|known| known.key == key)
        && site.peer(origin).is_some()
        && site.route(origin).is_none();
    let has_name =
        |other: &Member| other.name == member.name && (other.is_present() || map.is_owned());
    let ids = charter.members.values().map(|member| member.ids.len()).sum::<usize>();
    let term = match known {
        _ if !charter.me().is_present() => return Err(Refusal::WrongInvitation),
        _ if policy != own_policy => return Err(Refusal::OtherPolicy(own_policy)),
        _ if style != map.merge_style => return Err(Refusal::OtherStyle(map.merge_style)),
        Some(_) if is_back => return Ok(()),
        Some(known) if !known.is_present() && map.is_owned() => return Err(Refusal::HasLeft),
        _ if charter.members.values().any(has_name) => return Err(Refusal::NameTaken(member.name)),
        _ if !knows.iter().all(|other| charter.members.contains_key(other)) => {
            return Err(Refusal::OtherFamily);
        }
        _ if charter.peers().count() + 1 >= SITES_MAX || ids + member.ids.len() >= IDS_MAX => {
            return Err(Refusal::TooManySites);
        }
        Some(known) if known.name != member.name => {
            return Err(Refusal::SameOrigin(known.name.clone()));
        }
        Some(known) => known.term + 1,
        None => 0,
    };
    tracing::info!(site = %member.name, "has joined");
    charter.join(&[(origin, Member { term, standing: Standing::Active, key, ..member })].into());
    Ok(())
}

pub(crate) async fn join(
    site: &Site,
    Ticket { address, key, secret }: Ticket,
) -> Result<(), Fault> {
    let (charter, map) = (site.standing.charter().clone(), site.local.groups().map());
    // One whose cluster has got a new key is a stranger to its peers.
    if charter.peers().next().is_some() && charter.me().key == site.passport.public() {
        let is_known = charter.peers().any(|(_, member)| member.key == key);
        return Err(if is_known { Refusal::HasJoined } else { Refusal::HasPeers }.into());
    } else if charter.is_paused {
        return Err(Fault::Paused);
    }
    let application = Application {
        secret,
        origin: charter.own,
        member: charter.me().clone(),
        policy: map.site.as_ref().map(|site| site.policy).unwrap_or_default(),
        style: map.merge_style,
        knows: charter.members.keys().copied().filter(|&other| other != charter.own).collect(),
    };
    let (link, reply) = links::dial(site, (address, key), None, || Request::Join(application))
        .await
        .map_err(Refusal::NoInviter)?;
    link.duplex.close();
    let report = answer_is!(reply?, Report)?;
    site.amend(|charter| {
        charter.is_guest = true;
        gossip::join(site, charter, &report.members, Some(&report.offered))
    })
    .await
}

pub(crate) async fn set_paused(site: &Site, is_paused: bool) -> Result<(), Fault> {
    site.amend(|charter| Ok(std::mem::replace(&mut charter.is_paused, is_paused))).await?;
    for peer in site.all_peers() {
        peer.dialling.is_urged.set(true);
        peer.link().filter(|_| is_paused).inspect(|link| link.duplex.close());
    }
    // What has arrived whole may still be being applied.
    drop(site.local.floor().await?);
    site.changed.notify();
    Ok(())
}

/// First takes over all that only that site has. With `force`, does without if it cannot.
pub(crate) async fn remove(site: &Site, name: &Label, force: bool) -> Result<(), Fault> {
    let (own, found) = {
        let charter = site.standing.charter();
        if charter.me().name == *name {
            return Err(Refusal::Itself.into());
        }
        (
            charter.own,
            charter.peers().find(|(_, member)| member.name == *name).map(|(origin, _)| origin),
        )
    };
    let leaver = found.ok_or_else(|| Refusal::Unknown(name.clone()))?;
    let set_standing = async |standing: Standing| {
        site.amend(|charter| {
            charter
                .members
                .entry(leaver)
                .and_modify(|member| member.standing = standing.max(member.standing));
            Ok(())
        })
        .await
    };
    let is_owned = site.local.groups().map().is_owned();
    // That this site is full or paused is no reason to give anything up.
    let insist = |outcome: Result<(), Fault>| match outcome {
        Err(fault) if !force || matches!(fault, Fault::Full | Fault::Paused) => Err(fault),
        outcome => Ok(outcome.is_ok()),
    };
    let is_there = insist(site.sync(&[leaver]).await)?;
    if is_owned {
        // Most of it is fetched while the site can still write.
        if is_there {
            insist(Box::pin(owned::pull_all_of(site, leaver)).await)?;
        }
        set_standing(Standing::Leaving).await?;
        if is_there {
            insist(site.sync(&[leaver]).await)?;
        }
        // If it is away, other sites may have copies.
        insist(Box::pin(owned::pull_all_of(site, leaver)).await)?;
    }
    set_standing(Standing::Removed(Some(own))).await?;
    tracing::info!(site = %name, "has been removed");
    match site.confirmed_from().filter(|_| is_owned) {
        Some(_) => site.capture().await.map(drop),
        None => Ok(()),
    }
}
