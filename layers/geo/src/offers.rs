//! Sending registers. An *offer* is all that a peer lacks as of one capture, with main as it was then.
//!
//! It is the part of the log that the peer has not seen. For a peer that needs more, the records are
//! read first, while they go on changing, and the log since then makes up for that: of the
//! registers that an inode is sent, the last counts.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use async_lock::Mutex;
use bytes::{BufMut, BytesMut};
use plait_merge::Clock;
use plait_model::{BucketId, InodeId, Kind, Origin, encode};
use plait_sites::parts::Scan;
use plait_sites::{Heading, IDS_MAX, OfferId, Offered, Position, Record, Scope, WIDENED_MAX, keys};

use crate::local::Seal;
use crate::peer::Peer;
use crate::protocol::{Answer, CHUNK_BYTES, Chunk, Reply};
use crate::site::Site;
use crate::{Fault, gossip};

/// Then an offer is dropped, and no longer keeps old files.
const IDLE_MAX: Duration = Duration::from_mins(2);

#[derive(Default)]
pub(crate) struct Offers(RefCell<BTreeMap<OfferId, Rc<Offer>>>);

pub(crate) struct Offer {
    id: OfferId,
    /// A peer has one of each kind at a time.
    purpose: (Origin, Purpose),
    /// Once the records have been read.
    seal: OnceCell<Seal>,
    /// The log after this has yet to be read.
    floor: Cell<Option<Position>>,
    stream: Mutex<Option<Stream>>,
    used: Cell<Instant>,
    pub opened: Instant,
    /// Of its files.
    pub sent_bytes: Cell<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Changes,
    Survey,
}

struct Stream {
    theirs: Clock,
    scope: Scope,
    /// Later entries of the log are sent even if the peer has seen them.
    opened_at: Position,
    phase: Phase,
    unsent: BytesMut,
    /// The last chunk, and its number.
    sent: Option<(u64, Chunk)>,
}

enum Phase {
    Records(Scan<Record>),
    /// The directories that are left, each from a hash on, in a tree that holds still.
    Walk(Box<Seal>, Vec<(InodeId, BucketId)>),
    Log(Scan<Record>),
    Done,
}

impl Offers {
    pub(crate) fn get(&self, site: &Site, id: OfferId) -> Result<Rc<Offer>, Fault> {
        let offer = self.0.borrow().get(&id).cloned().ok_or(Fault::Expired)?;
        offer.used.set(site.host.now());
        Ok(offer)
    }

    pub(crate) fn close(&self, site: &Site, id: OfferId) {
        self.0.borrow_mut().remove(&id);
        site.changed.notify();
    }

    pub(crate) fn expire(&self, now: Instant) {
        for offer in self.0.borrow().values().filter(|offer| Rc::strong_count(offer) > 1) {
            offer.used.set(now);
        }
        self.0.borrow_mut().retain(|_, offer| now - offer.used.get() < IDLE_MAX);
    }

    /// How far the log can be trimmed without spoiling an offer.
    pub(crate) fn floor(&self) -> Option<Position> {
        self.0.borrow().values().filter_map(|offer| offer.floor.get()).min()
    }

    fn add(&self, site: &Site, purpose: (Origin, Purpose), floor: Option<Position>) -> Rc<Offer> {
        let (id, used) = (OfferId(site.host.random_u64()), Cell::new(site.host.now()));
        let offer = Rc::new(Offer {
            id,
            purpose,
            seal: OnceCell::new(),
            floor: Cell::new(floor),
            stream: Mutex::new(None),
            used,
            opened: site.host.now(),
            sent_bytes: Cell::new(0),
        });
        self.0.borrow_mut().retain(|_, other| other.purpose != purpose);
        self.0.borrow_mut().insert(id, Rc::clone(&offer));
        offer
    }

    /// One with files alone.
    pub(crate) fn add_survey(&self, site: &Site, peer: Origin, seal: Seal) -> OfferId {
        let offer = self.add(site, (peer, Purpose::Survey), None);
        offer.seal.get_or_init(|| seal);
        offer.id
    }
}

pub(crate) async fn open(site: &Site, peer: &Peer, theirs: Clock, mut scope: Scope) -> Reply {
    if !theirs.is_sound(IDS_MAX)
        || matches!(&scope, Scope::Below(all) if all.len() > 2 * WIDENED_MAX)
    {
        return Err(Fault::mismatch());
    }
    let (seal, books) = (site.seal().await?, &site.local.books);
    let floor = site.local.floor().await?;
    let ledger = site.local.ledger();
    if !theirs.includes(&ledger.horizon) {
        scope = Scope::All;
    }
    let mut from = ledger.position;
    if scope != Scope::All {
        let first = known_or_trimmed(peer, &theirs, ledger.trimmed);
        from = first;
        let skip = |position, change_set: plait_sites::ChangeSet| {
            let is_seen = theirs.includes(&change_set.clock);
            from = if is_seen { position } else { from };
            is_seen
        };
        books.for_change_sets((first, seal.position), skip).await?;
    }
    let offer = site.offers.add(site, (peer.origin, Purpose::Changes), Some(from));
    drop(floor);
    let mut stream = Stream {
        theirs,
        scope,
        opened_at: ledger.position,
        phase: Phase::Done,
        unsent: BytesMut::new(),
        sent: None,
    };
    stream.phase = match stream.scope.clone() {
        Scope::All => Phase::Records(books.all_records()),
        Scope::Below(tops) if tops.is_empty() => offer.turn_to_log(site, seal),
        Scope::Below(tops) => {
            stream.add_live(site, &tops).await?;
            Phase::Walk(Box::new(seal), tops.into_iter().map(|top| (top, BucketId(0))).collect())
        }
    };
    *offer.stream.lock().await = Some(stream);
    Ok(Answer::Opened(offer.id, offer.chunk(site, 0).await?))
}

/// Up to here a peer with this clock has all of the log.
fn known_or_trimmed(peer: &Peer, theirs: &Clock, trimmed: Position) -> Position {
    let known = peer.progress.borrow().offered.clone().filter(|(_, clock)| theirs.includes(clock));
    known.map_or(trimmed, |(position, _)| position.max(trimmed))
}

impl Offer {
    pub(crate) fn seal(&self) -> Result<&Seal, Fault> {
        self.seal.get().ok_or(Fault::Expired)
    }

    fn turn_to_log(&self, site: &Site, seal: Seal) -> Phase {
        let seal = self.seal.get_or_init(|| seal);
        Phase::Log(site.local.books.log(self.floor.get().unwrap_or(seal.position), seal.position))
    }

    pub(crate) async fn chunk(&self, site: &Site, number: u64) -> Result<Chunk, Fault> {
        let mut slot = self.stream.lock().await;
        // After a failure it stays empty, since a part may have been skipped.
        let mut stream = slot.take().ok_or(Fault::Expired)?;
        let chunk = match &stream.sent {
            Some((last, chunk)) if *last == number => chunk.clone(),
            sent if sent.as_ref().map_or(0, |(last, _)| last + 1) != number => {
                return Err(Fault::Expired);
            }
            _ => Box::pin(self.next_chunk(site, &mut stream)).await?,
        };
        stream.sent = Some((number, chunk.clone()));
        *slot = Some(stream);
        Ok(chunk)
    }

    async fn next_chunk(&self, site: &Site, stream: &mut Stream) -> Result<Chunk, Fault> {
        while stream.unsent.len() < CHUNK_BYTES && !matches!(stream.phase, Phase::Done) {
            self.advance(site, stream).await?;
        }
        let bytes = stream.unsent.split_to(stream.unsent.len().min(CHUNK_BYTES)).freeze();
        if !stream.unsent.is_empty() || !matches!(stream.phase, Phase::Done) {
            return Ok(Chunk { bytes, end: None });
        }
        // Otherwise the offer has been dropped, and the log may have been trimmed under it.
        site.offers.get(site, self.id)?;
        self.floor.set(None);
        let seal = self.seal()?;
        if let Some(peer) = site.peer(self.purpose.0) {
            peer.progress.borrow_mut().offered = Some((seal.position, seal.clock.clone()));
        }
        let heading =
            Heading { offer: self.id, clock: seal.clock.clone(), scope: stream.scope.clone() };
        Ok(Chunk { bytes, end: Some(Box::new((heading, gossip::report(site)))) })
    }

    async fn advance(&self, site: &Site, stream: &mut Stream) -> Result<(), Fault> {
        match &mut stream.phase {
            Phase::Records(scan) => {
                let page = {
                    let _floor = site.local.floor().await?;
                    scan.next().await?
                };
                let Some(page) = page else {
                    stream.phase = self.turn_to_log(site, site.seal().await?);
                    return Ok(());
                };
                for (key, record) in page {
                    stream.add(keys::inode_in(&key, 0)?, record);
                }
                Ok(())
            }
            Phase::Walk(seal, left) => {
                let Some((directory, from)) = left.pop() else {
                    stream.phase = self.turn_to_log(site, site.seal().await?);
                    return Ok(());
                };
                let Some(found) = seal.files.find(directory).await? else { return Ok(()) };
                let (entries, rest) = seal.files.entries(&found, from).await?;
                let below = entries.iter().filter(|entry| entry.kind == Kind::Directory);
                left.extend(
                    below
                        .map(|entry| (entry.inode, BucketId(0)))
                        .chain(rest.map(|rest| (directory, rest))),
                );
                let mut inodes: Vec<_> = entries.iter().map(|entry| entry.inode).collect();
                if from.0 == 0 {
                    inodes.extend(site.local.books.hidden_in(directory, None).await?);
                }
                stream.add_live(site, &inodes).await
            }
            Phase::Log(scan) => {
                let Some(page) = scan.next().await? else {
                    stream.phase = Phase::Done;
                    return Ok(());
                };
                for (key, record) in page {
                    if record.position > stream.opened_at
                        || !stream.theirs.includes(&record.register.changes)
                    {
                        stream.add(keys::inode_in(&key, 1)?, record);
                    }
                }
                Ok(())
            }
            Phase::Done => Ok(()),
        }
    }
}

impl Stream {
    async fn add_live(&mut self, site: &Site, inodes: &[InodeId]) -> Result<(), Fault> {
        let _floor = site.local.floor().await?;
        for (&id, record) in inodes.iter().zip(site.local.books.records(inodes).await?) {
            record.into_iter().for_each(|record| self.add(id, record));
        }
        Ok(())
    }

    fn add(&mut self, id: InodeId, record: Record) {
        let has_bytes = !record.register.contents().is_empty();
        let holders = if has_bytes { record.showing(id).holders().collect() } else { Vec::new() };
        #[cfg_attr(not(feature = "faults"), expect(unused_mut))]
        let mut register = record.register;
        #[cfg(feature = "faults")]
        if crate::tampering::TAMPER.get().is_some_and(|tamper| !tamper(id, &mut register)) {
            return;
        }
        // The receiver knows which offer this is.
        let entry = encode(&(id, Offered { offer: OfferId(0), register, holders }));
        self.unsent.put_u32(entry.len() as u32);
        self.unsent.put(entry);
    }
}
