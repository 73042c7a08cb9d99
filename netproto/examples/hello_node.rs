//! Stores a key and an object on a node and reads them back, with no file system above it.
//!
//! ```sh
//! cargo run --release --example hello_node -- 127.0.0.1:7410 node-data/key
//! ```

use std::error::Error;
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use bytes::Bytes;
use plait_netproto::node::{
    Batch, Condition, Epoch, Generation, Group, GroupId, ObjectId, Op, Stability, discover,
};
use plait_netproto::{Key, Patience};
use plait_runtime::{Host, Placement};

/// Groups are the caller's to number. A cluster counts its own from 0.
const GROUP: GroupId = GroupId(1_000_000);
const RUNS: Bytes = Bytes::from_static(b"runs");

fn main() -> ExitCode {
    let Err(error) = start() else { return ExitCode::SUCCESS };
    eprintln!("hello_node: {error}");
    ExitCode::FAILURE
}

fn start() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [address, key_file] = &arguments[..] else {
        return Err("give the node's address and its key file".into());
    };
    let (address, key) = (address.to_string_lossy().parse()?, Key::load(Path::new(key_file))?);
    plait_runtime::run(Placement::Anywhere, async |host, _| greet(&host, address, &key).await)?
}

async fn greet(host: &Host, address: SocketAddr, key: &Key) -> Result<(), Box<dyn Error>> {
    let shards = discover(host, address, key, Patience::UpTo(Duration::from_secs(10))).await?;
    let link = shards.into_iter().next().ok_or("the node has no shard")?;
    let group = Group::new(link, GROUP, Epoch(1));

    // A test-and-set: the batch fails if another program has counted in between.
    let old = group.get(RUNS).await?;
    let runs = 1 + old.as_deref().map_or(Ok(0), |old| old.try_into().map(u64::from_le_bytes))?;
    let batch = Batch {
        conditions: vec![Condition { key: RUNS, value: old }],
        ops: vec![Op::Put { key: RUNS, value: runs.to_le_bytes().to_vec().into() }],
        ..Batch::default()
    };
    group.batch(batch).await?;

    // An unstable write is durable once a commit returns the same verifier.
    let object = ObjectId::from_words([0, 0, 0, runs]);
    let text = Bytes::from(format!("Hello from run {runs}"));
    let write = || group.write(object, 0, text.clone(), Generation(1), Stability::Unstable);
    while write().await? != group.commit().await? {}

    println!("{}", group.read(object, 0, 4096).await?.escape_ascii());
    Ok(())
}
