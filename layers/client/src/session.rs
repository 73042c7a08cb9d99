//! The client's standing with a namespace server, kept up across broken connections and restarts.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use async_lock::Mutex;
use plait_model::{
    Answer, Change, Era, FsError, HANDLES_MAX, Handle, InodeId, Reply, Request, SLOTS, Ticket,
};
use plait_netproto::{Broken, Key, Link, Patience, Route};
use plait_runtime::{Host, Signal};

/// How long a call waits for servers before it fails.
pub(crate) const PATIENCE: Patience = Patience::UpTo(Duration::from_secs(120));
/// The server also counts those that are being opened or closed, so this is well below its limit.
const OPEN_MAX: usize = 65_536;
const _: () = assert!(OPEN_MAX < HANDLES_MAX);
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

type Connection = plait_netproto::Connection<Request, Reply>;

pub(crate) struct Session {
    link: Link<Request, Reply>,
    /// The connection on which we last attached, and the era that we were told.
    attached: RefCell<Option<(Rc<Connection>, Era)>>,
    attaching: Mutex<()>,
    handles: RefCell<BTreeMap<Handle, InodeId>>,
    /// Handles and tickets are both numbered from this.
    issued: Cell<u64>,
    free_slots: RefCell<Vec<u8>>,
    slot_freed: Signal,
    ended: Cell<bool>,
}

/// One of the [`SLOTS`], given back however the change ends.
struct Slot<'a>(&'a Session, u8);

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.free_slots.borrow_mut().push(self.1);
        self.0.slot_freed.notify();
    }
}

impl Session {
    pub(crate) async fn begin(host: &Host, route: Route, key: Key) -> Result<Rc<Self>, FsError> {
        let session = Rc::new(Self {
            link: Link::new(host, route, key, PATIENCE),
            attached: RefCell::default(),
            attaching: Mutex::new(()),
            handles: RefCell::default(),
            issued: Cell::new(0),
            free_slots: RefCell::new((0..SLOTS).rev().collect()),
            slot_freed: Signal::default(),
            ended: Cell::new(false),
        });
        session.connection().await?;
        host.spawn(Self::stay_attached(Rc::downgrade(&session), host.clone()));
        Ok(session)
    }

    /// An idle client must attach again too, or a restarted server would forget its open files.
    async fn stay_attached(session: Weak<Self>, host: Host) {
        while let Some(alive) = session.upgrade().filter(|session| !session.ended.get()) {
            let connection = alive.connection().await;
            drop(alive);
            match connection {
                Ok(connection) => connection.closed().await,
                Err(_) => host.sleep(REFUSAL_PAUSE).await,
            }
        }
    }

    async fn connection(&self) -> Result<Rc<Connection>, FsError> {
        self.link
            .attempt(async |connection| {
                Ok(self.attach(connection).await?.map(|_| Rc::clone(connection)))
            })
            .await?
    }

    async fn attach(&self, connection: &Rc<Connection>) -> Result<Result<Era, FsError>, Broken> {
        let _turn = self.attaching.lock().await;
        if let Some((current, era)) = &*self.attached.borrow()
            && Rc::ptr_eq(current, connection)
        {
            return Ok(Ok(*era));
        }
        let handles =
            self.handles.borrow().iter().map(|(&handle, &inode)| (handle, inode)).collect();
        let era = match connection.call(Request::Attach(handles)).await?.0 {
            Ok(Answer::Attached(era)) => era,
            other => return Ok(Err(other.err().unwrap_or_else(mismatch))),
        };
        self.attached.replace(Some((Rc::clone(connection), era)));
        Ok(Ok(era))
    }

    pub(crate) async fn call(&self, request: Request) -> Result<Answer, FsError> {
        let first_era = Cell::new(None);
        let exchange = self.link.attempt(async |connection| {
            let era = match self.attach(connection).await? {
                Ok(era) => era,
                Err(error) => return Ok(Err(error)),
            };
            if matches!(request, Request::Change(..))
                && first_era.replace(Some(era)).is_some_and(|first| first != era)
            {
                return Ok(Err(FsError::Io(
                    "the server was away too long to know whether the change took effect".into(),
                )));
            }
            Ok(connection.call(request.clone()).await?.0)
        });
        exchange.await?
    }

    /// Makes a change, once. If the file system is full it first waits for removals in progress.
    pub(crate) async fn change(&self, change: Change) -> Result<Answer, FsError> {
        self.change_and_open(change, None).await
    }

    /// The handle opens the inode that the change creates, or takes the last name of.
    pub(crate) async fn change_and_open(
        &self,
        change: Change,
        handle: Option<Handle>,
    ) -> Result<Answer, FsError> {
        let slot =
            Slot(self, self.slot_freed.wait_for(|| self.free_slots.borrow_mut().pop()).await);
        let ticket = Ticket { slot: slot.1, sequence: self.issue() };
        self.with_room(async || self.call(Request::Change(ticket, change.clone(), handle)).await)
            .await
    }

    /// Runs `attempt`, and once more if it lacked space that the collector may have been about to
    /// free.
    pub(crate) async fn with_room<T>(
        &self,
        attempt: impl AsyncFn() -> Result<T, FsError>,
    ) -> Result<T, FsError> {
        match attempt().await {
            Err(FsError::NoSpace) => {
                self.call(Request::Reclaim).await?;
                attempt().await
            }
            outcome => outcome,
        }
    }

    pub(crate) fn new_handle(&self) -> Result<Handle, FsError> {
        if self.handles.borrow().len() >= OPEN_MAX {
            return Err(FsError::TooManyOpen);
        }
        Ok(Handle(self.issue()))
    }

    /// Remembers an open file, to tell of it whenever we attach.
    pub(crate) fn opened(&self, handle: Handle, inode: InodeId) {
        self.handles.borrow_mut().insert(handle, inode);
    }

    pub(crate) async fn close(&self, handle: Handle) -> Result<(), FsError> {
        self.handles.borrow_mut().remove(&handle);
        if self.ended.get() {
            return Ok(());
        }
        self.call(Request::Close(handle)).await.map(drop)
    }

    pub(crate) async fn end(&self) -> Result<(), FsError> {
        self.ended.set(true);
        let detached = self.call(Request::Detach).await;
        self.link.hang_up();
        detached.map(drop)
    }

    fn issue(&self) -> u64 {
        self.issued.update(|count| count + 1);
        self.issued.get()
    }
}

pub(crate) fn mismatch() -> FsError {
    FsError::Io("the namespace server's answer does not fit the call".into())
}

/// The contents of an answer that has to be of one kind.
macro_rules! expect_answer {
    ($answer:expr, $kind:ident) => {
        match $answer {
            plait_model::Answer::$kind(value) => Ok(value),
            _ => Err($crate::session::mismatch()),
        }
    };
}
pub(crate) use expect_answer;
