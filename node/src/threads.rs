//! The node as a process: a pinned thread for each core, and the shards dealt out among them.
//!
//! The first thread accepts connections. Each names the shard that it wants, and moves once, to
//! that shard's thread. From then on no request crosses a thread.

use std::collections::BTreeMap;
use std::io;
use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier, mpsc};

use futures_lite::future::or;
use futures_util::future::{select_all, try_join_all};
use plait_blockdev::{Device, DeviceError};
use plait_netproto::node::Catalog;
use plait_netproto::{Admitted, Endpoint, Gate, Hello, Key, Server};
use plait_runtime::{Bell, Host, Placement, Ring, Socket, SocketListener, StartError, Tuning};

use crate::{Label, ScrubSchedule, Shard, ShardError, Volume};

/// Connections on their way to one thread. One more is closed, and its client tries again.
const HANDOVERS_MAX: usize = 1024;

pub struct Node {
    /// At least one.
    pub devices: Vec<(Device, Label)>,
    pub listener: TcpListener,
    pub key: Key,
    pub options: Options,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// For index pages, divided among the shards.
    pub cache_bytes: usize,
    /// How many usable cores to pass over, so that the nodes of one host spread out.
    pub first_core: usize,
    pub scrub: Option<ScrubSchedule>,
    pub discard: Discard,
    pub tuning: Tuning,
}

/// Which devices are told of freed space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    /// Block devices only. An image would lose the space that was set aside for it.
    Auto,
    On,
    Off,
}

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error(transparent)]
    Start(#[from] StartError),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error("cannot serve {path:?}: {cause}")]
    Shard { path: PathBuf, cause: ShardError },
    #[error("cannot run the node: {0}")]
    Io(#[from] io::Error),
}

/// One shard of one device.
struct Assignment<'a> {
    device: &'a Device,
    volume: Volume,
    shard: u32,
}

impl Assignment<'_> {
    fn endpoint(&self) -> Endpoint {
        self.volume.label().endpoint(self.shard)
    }

    fn blame(&self, cause: impl Into<ShardError>) -> ServeError {
        ServeError::Shard { path: self.device.path().into(), cause: cause.into() }
    }
}

/// How a connection reaches a thread.
#[derive(Clone)]
struct Door {
    queue: mpsc::SyncSender<(Admitted<OwnedFd>, Hello)>,
    bell: Arc<Bell>,
}

struct Worker<'a> {
    assignments: Vec<Assignment<'a>>,
    /// With one shard's share of the cache.
    options: Options,
    arrivals: mpsc::Receiver<(Admitted<OwnedFd>, Hello)>,
    bell: Arc<Bell>,
    reception: Option<Reception>,
}

struct Reception {
    listener: TcpListener,
    key: Key,
    doors: BTreeMap<Endpoint, Door>,
    ready: Box<dyn FnOnce() + Send>,
}

/// Holds every thread back until all have recovered their shards.
struct StartingLine {
    barrier: Barrier,
    someone_failed: AtomicBool,
}

impl StartingLine {
    /// Waits for the others, and says whether all of them are ready.
    fn arrive(&self, ready: bool) -> bool {
        self.someone_failed.fetch_or(!ready, Ordering::AcqRel);
        self.barrier.wait();
        !self.someone_failed.load(Ordering::Acquire)
    }
}

impl Node {
    /// Serves until `stop` rings or a shard fails. `ready` is called once connections are taken.
    pub fn serve(
        self,
        stop: &Bell,
        ready: impl FnOnce() + Send + 'static,
    ) -> Result<(), ServeError> {
        let mut assignments = Vec::new();
        for (device, label) in &self.devices {
            let volume = Volume::new(*label);
            assignments.extend((0..label.layout.shards).map(|shard| Assignment {
                device,
                volume: volume.clone(),
                shard,
            }));
        }
        let mut cores = plait_runtime::usable_cores()?;
        let skipped = self.options.first_core % cores.len();
        cores.rotate_left(skipped);
        cores.truncate(assignments.len());
        let options =
            Options { cache_bytes: self.options.cache_bytes / assignments.len(), ..self.options };

        let (mut workers, mut doors) = (Vec::new(), BTreeMap::new());
        for threads_left in (1..=cores.len()).rev() {
            let share: Vec<_> = assignments.drain(..assignments.len() / threads_left).collect();
            let ((queue, arrivals), bell) =
                (mpsc::sync_channel(HANDOVERS_MAX), Arc::new(Bell::new()?));
            let door = Door { queue, bell: Arc::clone(&bell) };
            doors.extend(share.iter().map(|assignment| (assignment.endpoint(), door.clone())));
            workers.push(Worker { assignments: share, options, arrivals, bell, reception: None });
        }
        workers[0].reception = Some(Reception {
            listener: self.listener,
            key: self.key,
            doors,
            ready: Box::new(ready),
        });

        let line = &StartingLine {
            barrier: Barrier::new(workers.len()),
            someone_failed: AtomicBool::new(false),
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = workers
                .into_iter()
                .zip(cores)
                .map(|(worker, core)| scope.spawn(move || worker.run(core, line, stop)))
                .collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a panic ends the process"))
        })
    }
}

impl Worker<'_> {
    fn run(self, core: usize, line: &StartingLine, stop: &Bell) -> Result<(), ServeError> {
        let outcome = plait_runtime::run_tuned(
            Placement::Core(core),
            self.options.tuning,
            async |host, ring| self.work(&host, &ring, line, stop).await,
        );
        if outcome.is_err() {
            line.arrive(false);
        }
        stop.ring();
        outcome?
    }

    async fn work(
        mut self,
        host: &Host,
        ring: &Ring,
        line: &StartingLine,
        stop: &Bell,
    ) -> Result<(), ServeError> {
        let recovered = try_join_all(self.assignments.iter().map(async |assignment| {
            let recovery = assignment.volume.recover(
                host,
                assignment.device.attach(ring)?,
                assignment.shard,
                self.options.cache_bytes,
            );
            recovery.await.map_err(|cause| assignment.blame(cause))
        }))
        .await;
        if !line.arrive(recovered.is_ok()) {
            return recovered.map(drop);
        }
        let mut shards = Vec::new();
        for (assignment, recovered) in self.assignments.iter().zip(recovered?) {
            let shard = recovered.start().await.map_err(|cause| assignment.blame(cause))?;
            self.start_upkeep(host, assignment.device, &shard);
            let (path, device) = (assignment.device.path(), assignment.volume.label().device);
            tracing::info!(?path, %device, shard = assignment.shard, "serving");
            shards.push(shard);
        }
        if let Some(reception) = self.reception.take() {
            let Tuning { registered_files, registered_buffers, submission_polling, .. } =
                ring.granted(self.options.tuning);
            let completion_polling = ring.polls_a_disk();
            tracing::info!(
                registered_files,
                registered_buffers,
                submission_polling,
                completion_polling,
                "io_uring"
            );
            if self.options.tuning.completion_polling && !completion_polling {
                tracing::warn!("not polling for completions: that takes a device with poll queues");
            }
            reception.open(host, ring)?;
        }

        let failure = async {
            let (cause, index, _) =
                select_all(shards.iter().map(|shard| Box::pin(shard.failed()))).await;
            Err(self.assignments[index].blame(cause))
        };
        or(
            failure,
            or(self.receive(host, ring, &shards), async { Ok(stop.listen(ring)?.rung().await?) }),
        )
        .await?;
        for (assignment, shard) in self.assignments.iter().zip(&shards) {
            shard.checkpoint().await.map_err(|cause| assignment.blame(cause))?;
        }
        Ok(())
    }

    fn start_upkeep(&self, host: &Host, device: &Device, shard: &Rc<Shard>) {
        if let Some(schedule) = self.options.scrub {
            host.spawn(Rc::clone(shard).scrub_regularly(schedule));
        }
        let Options { discard, .. } = self.options;
        if discard == Discard::On || discard == Discard::Auto && !device.is_image() {
            host.spawn(Rc::clone(shard).discard_freed());
        }
    }

    /// Serves the connections that are handed to this thread.
    async fn receive(
        &self,
        host: &Host,
        ring: &Ring,
        shards: &[Rc<Shard>],
    ) -> Result<(), ServeError> {
        let servers = shards.iter().map(|shard| Server::new(host, Rc::clone(shard)));
        let servers: BTreeMap<_, _> =
            self.assignments.iter().map(Assignment::endpoint).zip(servers).collect();
        let bell = self.bell.listen(ring)?;
        loop {
            bell.rung().await?;
            self.bell.silence();
            for (arrival, hello) in self.arrivals.try_iter() {
                match arrival.convert(|fd| Socket::adopt(ring, fd)) {
                    Ok(socket) => servers[&hello.endpoint].adopt(socket, hello.client),
                    Err(error) => tracing::warn!(%error, "cannot take over a connection"),
                }
            }
        }
    }
}

impl Reception {
    fn open(self, host: &Host, ring: &Ring) -> io::Result<()> {
        let Self { listener, key, doors, ready } = self;
        let listener = SocketListener::adopt(ring, listener)?;
        let shards: Vec<_> = doors.keys().copied().collect();
        let endpoints = [&shards[..], &[Catalog::ENDPOINT]].concat();
        let gate = Gate { host: host.clone(), key, endpoints };
        let catalog = Server::new(host, Rc::new(Catalog(shards)));
        let hand_over = move |socket: Admitted<Socket>, hello: Hello| {
            let Some(door) = doors.get(&hello.endpoint) else {
                return catalog.adopt(socket, hello.client);
            };
            let arrival = socket.convert(|socket| socket.duplicate());
            if arrival.is_ok_and(|arrival| door.queue.try_send((arrival, hello)).is_ok()) {
                door.bell.ring();
            }
        };
        host.spawn(gate.guard(async move || listener.accept_socket().await, hand_over));
        ready();
        Ok(())
    }
}
