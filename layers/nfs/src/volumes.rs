//! The gateway's clients of the cluster: one for each tree that is in use.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;
use plait_client::{Client, Cluster, Proxy};
use plait_model::{FsError, Seat, Tree, TreeId, TreeName};
use plait_runtime::{Host, Turns};

use crate::files::Files;
use crate::subtree::Whereabouts;

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

/// One tree.
pub(crate) struct Volume {
    name: Option<TreeName>,
    pub proxy: Proxy,
    pub files: Files,
    pub whereabouts: Whereabouts,
    first_verifier: u64,
}

impl Volume {
    pub(crate) fn client(&self) -> &Client {
        &self.proxy.0
    }

    /// A client that sees this change writes again all that it has not had committed.
    pub(crate) fn verifier(&self) -> u64 {
        self.first_verifier.wrapping_add(self.proxy.losses())
    }
}

pub(crate) struct Volumes {
    host: Host,
    cluster: Cluster,
    seat: Seat,
    cache_bytes: usize,
    open: RefCell<Vec<Rc<Volume>>>,
    opening: Turns,
}

impl Volumes {
    pub(crate) fn new(host: &Host, cluster: &Cluster, seat: Seat, cache_bytes: usize) -> Self {
        let (open, opening) = Default::default();
        Self { host: host.clone(), cluster: cluster.clone(), seat, cache_bytes, open, opening }
    }

    /// The tree that has this name. Trees are numbered in order, so one from before `at_least` has
    /// left its name to another.
    pub(crate) async fn get(
        &self,
        name: Option<&TreeName>,
        at_least: TreeId,
    ) -> Result<Rc<Volume>, FsError> {
        let find = || {
            let fits = |it: &&Rc<Volume>| it.name.as_ref() == name && it.proxy.tree() >= at_least;
            self.open.borrow().iter().find(fits).cloned()
        };
        if let Some(volume) = find() {
            return Ok(volume);
        }
        let _turn = self.opening.take().await;
        if let Some(volume) = find() {
            return Ok(volume);
        }
        self.close(|volume| volume.name.as_ref() == name);
        let volume = Rc::new(Box::pin(self.connect(name)).await?);
        self.open.borrow_mut().push(Rc::clone(&volume));
        Ok(volume)
    }

    async fn connect(&self, name: Option<&TreeName>) -> Result<Volume, FsError> {
        let mut options = plait_client::Options::default();
        (options.write_behind, options.cache_bytes) = (true, self.cache_bytes);
        options.seat = Some(Seat(plait_model::fingerprint(&(self.seat, name))));
        options.tree = name.cloned();
        Ok(Volume {
            name: name.cloned(),
            proxy: Proxy(Client::connect_with(&self.host, &self.cluster, &options).await?),
            files: Files::new(),
            whereabouts: Whereabouts::new(),
            first_verifier: self.host.random_u64(),
        })
    }

    /// A client disconnects once the last call that uses it has ended.
    fn close(&self, is_over: impl Fn(&Volume) -> bool) {
        self.open.borrow_mut().retain(|volume| !is_over(volume));
    }

    /// Lets go of idle files, and of trees that have ended, whose space is freed only then.
    pub(crate) async fn tend(&self) {
        let files = async {
            loop {
                self.host.sleep(SWEEP_INTERVAL).await;
                self.open.borrow().iter().for_each(|it| it.files.close_idle(self.host.now()));
            }
        };
        let trees = async {
            loop {
                self.host.sleep(SWEEP_INTERVAL).await;
                self.close_ended().await;
            }
        };
        or(files, trees).await
    }

    pub(crate) async fn close_ended(&self) {
        let named = |volume: &&Rc<Volume>| volume.name.is_some();
        let before: Vec<_> = self.open.borrow().iter().filter(named).cloned().collect();
        let Some(any) = before.first() else { return };
        let Ok(listed) = any.client().trees().await else { return };
        self.close(|volume| {
            let is_it = |tree: &Tree| tree.id == volume.proxy.tree();
            before.iter().any(|it| std::ptr::eq(&**it, volume)) && !listed.iter().any(is_it)
        });
    }

    /// For the caller to disconnect.
    pub(crate) fn take_clients(&self) -> Vec<Client> {
        let volumes = self.open.take();
        volumes.iter().for_each(|volume| volume.files.close_all());
        volumes.iter().map(|volume| volume.client().clone()).collect()
    }
}
