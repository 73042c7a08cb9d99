//! Taking in a peer's changes: its registers, then the bytes that this site lacks, and then having
//! the sequencer apply them all at once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use plait_model::{FsError, InodeId, SEQUENCER, decode, encode};
use plait_sites::{
    Heading, IDS_MAX, Job, OfferId, Offered, Scope, Sequel, Verdict, WIDENED_MAX, keys, parts,
};

use crate::local::Pin;
use crate::peer::Peer;
use crate::protocol::{Answer, Chunk, Request, answer_is};
use crate::receiving::{Receiver, Thoroughness};
use crate::site::Site;
use crate::{Fault, gossip};

/// An inode with as many names as it can have, all of the longest, has less.
const REGISTER_BYTES_MAX: usize = 64 << 20;
/// For how long what has arrived is kept for a peer that has gone away. It keeps old files here.
const INBOX_IDLE_MAX: Duration = Duration::from_hours(1);
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(100);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(60);
/// How often a site that is full looks whether it has more room.
const ROOM_POLL: Duration = Duration::from_secs(1);
const ROOM_GAIN_MIN: u64 = 1 << 20;
/// How often an inbox is widened, or searched for further bytes, before everything is asked for.
const GENTLE_TRIES: u32 = 2;

#[derive(Default)]
pub(crate) struct Intake {
    /// With when it was last used.
    inbox: RefCell<Option<(Pin, Instant)>>,
    /// Why the last try has failed.
    pub problem: RefCell<Option<Fault>>,
    pub failures: Cell<u64>,
    /// Somebody is waiting, so no pause is to be kept.
    pub is_urged: Cell<bool>,
}

impl Intake {
    pub(crate) fn keep(&self, inbox: Pin, now: Instant) {
        self.inbox.replace(Some((inbox, now)));
    }

    pub(crate) fn discard(&self) {
        self.inbox.take();
    }
}

/// Whether a peer has changes that this site lacks, and cannot get from where they were made.
fn has_news(site: &Site, peer: &Peer) -> bool {
    let (Some(report), Some(_), own) = (peer.report(), peer.link(), site.local.clock()) else {
        return false;
    };
    report.offered.marks().filter(|&mark| !own.covers(mark)).any(|mark| {
        let author = site.standing.charter().author(mark.site).map(|(origin, _)| origin);
        let has_it = |author: &Peer| {
            author.link().is_some()
                && author.intake.problem.borrow().is_none()
                && author.report().is_some_and(|report| report.offered.covers(mark))
        };
        author == Some(peer.origin)
            || !author.and_then(|it| site.peer(it)).is_some_and(|it| has_it(&it))
    })
}

/// Until the peer has been removed.
pub(crate) async fn run(site: &Site, peer: &Peer) {
    let (intake, mut pause) = (&peer.intake, RETRY_PAUSE_MIN);
    while !peer.is_dismissed() {
        let is_due = || peer.is_dismissed() || has_news(site, peer);
        if !is_due() {
            intake.problem.take();
        }
        if site.host.within(INBOX_IDLE_MAX / 60, site.changed.until(is_due)).await.is_none()
            || peer.is_dismissed()
        {
            // It may have got the same by another way.
            let is_stale = |(_, used): &mut (_, Instant)| {
                peer.link().is_some() || site.host.now() - *used > INBOX_IDLE_MAX
            };
            intake.inbox.borrow_mut().take_if(is_stale);
            continue;
        }
        let room = site.local.groups().least_free_bytes().await.unwrap_or(0);
        let Err(fault) = Box::pin(take_in(site, peer)).await else {
            (pause, _) = (RETRY_PAUSE_MIN, intake.problem.take());
            continue;
        };
        if matches!(fault, Fault::Full | Fault::Malformed(_)) {
            intake.discard();
        }
        if intake.problem.replace(Some(fault.clone())).as_ref() != Some(&fault)
            && !fault.is_passing()
        {
            tracing::warn!(site = %site.name_of(peer.origin), "cannot take its changes: {fault}");
        }
        intake.failures.update(|count| count + 1);
        intake.is_urged.set(false);
        site.changed.notify();
        let urged = || site.changed.until(|| intake.is_urged.get() || peer.is_dismissed());
        if fault == Fault::Full {
            // Trying again would fetch the same bytes in vain.
            let is_as_full = async || {
                site.local.groups().least_free_bytes().await.unwrap_or(0) < room + ROOM_GAIN_MIN
            };
            let (deadline, offered) =
                (site.host.now() + INBOX_IDLE_MAX, peer.report().map(|it| it.offered.clone()));
            let has_changed = || peer.report().map(|it| it.offered.clone()) != offered;
            let retry_from = site.host.now() + RETRY_PAUSE_MAX;
            while site.host.within(ROOM_POLL, urged()).await.is_none()
                && is_as_full().await
                && site.host.now() < if has_changed() { retry_from } else { deadline }
            {}
        } else {
            site.host.within(pause, urged()).await;
            pause = if fault.is_passing() {
                RETRY_PAUSE_MIN * 5
            } else {
                RETRY_PAUSE_MAX.min(pause * 2)
            };
        }
    }
    intake.discard();
    site.changed.notify();
}

async fn take_in(site: &Site, peer: &Peer) -> Result<(), Fault> {
    site.confirm().await?;
    let mut scope = Scope::Below(Vec::new());
    for tries in 0.. {
        let opening = site.call_patiently(peer, Request::Open(site.local.clock(), scope.clone()));
        let (opened, inbox) = futures_lite::future::zip(opening, open_inbox(site, peer)).await;
        let Answer::Opened(offer, first) = opened? else { return Err(Fault::mismatch()) };
        let outcome = async {
            let receiver = Receiver::new(site, peer, inbox?, offer)?;
            let heading = receive_registers(&receiver, offer, first).await?;
            apply(&receiver, &heading).await
        };
        let outcome = Box::pin(outcome).await;
        peer.intake.inbox.borrow_mut().iter_mut().for_each(|(_, used)| *used = site.host.now());
        if let Some(link) = peer.link() {
            site.host.spawn(async move { drop(link.call(&Request::Close(offer)).await) });
        }
        scope = match (outcome?, scope) {
            (Verdict::Done, _) => break,
            (Verdict::Malformed(flaw), _) => return Err(Fault::Malformed(flaw)),
            (Verdict::Widen(more), Scope::Below(tops))
                if tries < GENTLE_TRIES && tops.len() <= WIDENED_MAX =>
            {
                Scope::Below([tops, more].concat())
            }
            (Verdict::Widen(_) | Verdict::NeedsAll, Scope::Below(_)) => Scope::All,
            _ => return Err(Fault::mismatch()),
        };
    }
    peer.intake.discard();
    Ok(())
}

/// With whether it is new.
async fn open_inbox(site: &Site, peer: &Peer) -> Result<(Pin, bool), Fault> {
    let known = peer.intake.inbox.borrow().as_ref().map(|(inbox, _)| inbox.clone());
    if let Some(inbox) = known
        && site.local.require_pinned(&inbox).await.is_ok()
    {
        return Ok((inbox, false));
    }
    drop(site.seal().await?);
    let floor = site.local.floor().await?;
    // Only a capture's base has every file's bytes.
    drop(floor.seal()?);
    let Verdict::Opened(inbox) = floor.order(Job::Open(peer.origin)).await? else {
        return Err(Fault::mismatch());
    };
    let inbox = floor.pin(inbox)?;
    peer.intake.keep(inbox.clone(), site.host.now());
    Ok((inbox, true))
}

async fn receive_registers(
    receiver: &Receiver<'_>,
    offer: OfferId,
    mut chunk: Chunk,
) -> Result<Heading, Fault> {
    let (site, peer, mut unread) = (receiver.site, receiver.peer, BytesMut::new());
    let store = |key: &[u8], record: &[u8]| parts::replace(key, 0, Some(record));
    for number in 1.. {
        unread.extend_from_slice(&chunk.bytes);
        let mut records = Vec::new();
        for (id, offered) in take_registers(&mut unread)? {
            records.extend(store(
                &keys::of(keys::OFFERED, id),
                &encode(&Offered { offer, ..offered }),
            ));
        }
        let Some(end) = chunk.end else {
            let next = site.call_patiently(peer, Request::Chunk(offer, number));
            let (next, stored) =
                futures_lite::future::zip(next, receiver.deliver_records(SEQUENCER, records)).await;
            chunk = stored.and(answer_is!(next?, Chunk))?;
            continue;
        };
        let (heading, report) = *end;
        // The members come first, since a site has to know of each life before it has its changes.
        gossip::hear_of(site, &report.members, Some(&heading.clock)).await?;
        let is_known = |mark: plait_model::Mark| {
            mark.generation.0 == 0 || site.standing.charter().author(mark.site).is_some()
        };
        if !unread.is_empty()
            || heading.offer != offer
            || !heading.clock.is_sound(IDS_MAX)
            || !heading.clock.marks().all(is_known)
        {
            return Err(Fault::Malformed("it is cut short, or has changes of no member's".into()));
        }
        records.extend(store(&keys::heading(), &encode(&heading)));
        return receiver.deliver_records(SEQUENCER, records).await.map(|()| heading);
    }
    Err(Fault::mismatch())
}

/// Those that are whole. Of an inode's, the last counts.
fn take_registers(unread: &mut BytesMut) -> Result<BTreeMap<InodeId, Offered>, Fault> {
    let mut registers = BTreeMap::new();
    while let Some(length) = unread.first_chunk().map(|length| u32::from_be_bytes(*length) as usize)
    {
        if length > REGISTER_BYTES_MAX {
            return Err(Fault::Malformed("a register is too long".into()));
        } else if unread.len() < size_of::<u32>() + length {
            break;
        }
        unread.advance(size_of::<u32>());
        let register = decode::<(InodeId, Offered)>(&unread.split_to(length));
        registers.extend([
            register.map_err(|_| Fault::Malformed("a register cannot be decoded".into()))?
        ]);
    }
    Ok(registers)
}

async fn apply(receiver: &Receiver<'_>, heading: &Heading) -> Result<Verdict, Fault> {
    let (site, intake) = (receiver.site, &receiver.peer.intake);
    for tries in 0..=GENTLE_TRIES + 1 {
        if !site.local.groups().map().is_owned() {
            let thoroughness =
                if tries <= GENTLE_TRIES { Thoroughness::Lacking } else { Thoroughness::All };
            Box::pin(receiver.fetch_contents(heading, thoroughness)).await?;
        }
        site.host
            .within(
                site.pace.respite(site.host.now()),
                site.changed.until(|| intake.is_urged.get()),
            )
            .await;
        site.confirm().await?;
        let floor = site.local.floor().await?;
        intake.is_urged.set(false);
        match site.capture_on(&floor, Sequel::Absorb(receiver.tree.id)).await? {
            Verdict::Lacks => {}
            verdict => return Ok(verdict),
        }
    }
    Err(FsError::Io("the peer's offer lacks some of its own bytes".into()).into())
}
