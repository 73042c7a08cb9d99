//! NFS has no open and no close, so a file is kept open while calls for it keep coming.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use plait_client::{Client, File};
use plait_model::{FsError, InodeId};

const OPEN_MAX: usize = 1024;
const IDLE_TIME: Duration = Duration::from_secs(1);

pub(crate) struct Files(RefCell<LruCache<InodeId, (Rc<File>, Instant)>>);

impl Files {
    pub(crate) fn new() -> Self {
        Self(RefCell::new(LruCache::new(OPEN_MAX)))
    }

    pub(crate) async fn open(
        &self,
        client: &Client,
        id: InodeId,
        now: Instant,
    ) -> Result<Rc<File>, FsError> {
        // Clients learn of a loss from the verifier, and have to be able to write again.
        let kept = self.0.borrow().peek(&id).map(|(file, _)| Rc::clone(file));
        let file = match kept.filter(|file| file.check().is_ok()) {
            Some(file) => file,
            None => Rc::new(client.open(id).await?),
        };
        self.0.borrow_mut().insert(id, (Rc::clone(&file), now));
        Ok(file)
    }

    pub(crate) fn close(&self, id: InodeId) {
        self.0.borrow_mut().remove(&id);
    }

    pub(crate) fn close_idle(&self, now: Instant) {
        self.0.borrow_mut().retain(|_, (_, used)| now < *used + IDLE_TIME);
    }

    pub(crate) fn close_all(&self) {
        self.0.borrow_mut().clear();
    }
}
