//! A `plait node` process, and a client for it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use bytes::Bytes;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use plait_netproto::node::{
    CallError, Epoch, Generation, Group, GroupId, ObjectId, Stability, discover,
};
use plait_netproto::{Key, Patience};
use plait_runtime::{Host, Placement};

use crate::sandbox::{Sandbox, eventually};

const PATIENCE: Duration = Duration::from_secs(120);

/// Killed when it is dropped.
pub(crate) struct LoneNode {
    child: Child,
    pub address: SocketAddr,
    key: Key,
}

impl LoneNode {
    pub(crate) fn start(sandbox: &Sandbox, arguments: &str) -> Self {
        Self::start_under(sandbox, "", arguments)
    }

    /// `wrapper` must leave the node its process ID.
    pub(crate) fn start_under(sandbox: &Sandbox, wrapper: &str, arguments: &str) -> Self {
        let (line, log) = (
            format!("{wrapper} plait node --listen 127.0.0.1:0 {arguments}"),
            sandbox.path("node.log"),
        );
        let words: Vec<_> = line.split_whitespace().collect();
        let mut command = sandbox.command(words[0]);
        command.args(&words[1..]).stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let child = command.spawn().unwrap();
        let mut node = Self { child, address: ([0; 4], 0).into(), key: Key::new([0; 32]) };

        let (stdout, (sender, said)) = (node.child.stdout.take().unwrap(), mpsc::channel());
        std::thread::spawn(move || sender.send(BufReader::new(stdout).lines().next()));
        let Ok(Some(Ok(line))) = said.recv_timeout(PATIENCE) else {
            panic!("the node did not start: {}", std::fs::read_to_string(log).unwrap())
        };
        node.address = line.strip_prefix("Serving on ").unwrap().parse().unwrap();
        node.key = Key::load(&sandbox.path("plait-data/key")).unwrap();
        node
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }

    pub(crate) fn stop(self) {
        kill(self.pid(), Signal::SIGTERM).unwrap();
        assert_eq!(self.exit_code(), Some(0));
    }

    pub(crate) fn exit_code(mut self) -> Option<i32> {
        eventually("the node has stopped", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    /// Runs `work` with one group on each shard.
    pub(crate) fn with_shards<T>(&self, work: impl AsyncFnOnce(&Host, &[Group]) -> T) -> T {
        let outcome = plait_runtime::run(Placement::Anywhere, async |host, _| {
            let links = discover(&host, self.address, &self.key, Patience::UpTo(PATIENCE)).await;
            let group = |link| Group::new(link, GroupId(1), Epoch(1));
            work(&host, &links.unwrap().into_iter().map(group).collect::<Vec<_>>()).await
        });
        outcome.unwrap()
    }
}

impl Drop for LoneNode {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn object(number: u64) -> ObjectId {
    ObjectId::from_words([0, 0, 0, number])
}

/// A durable write.
pub(crate) async fn write(
    group: &Group,
    object: ObjectId,
    offset: u64,
    data: impl Into<Bytes>,
) -> Result<(), CallError> {
    group.write(object, offset, data.into(), Generation(1), Stability::Stable).await.map(drop)
}
