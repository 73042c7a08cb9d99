//! Loads a cluster with small transactions through the client library, beside plain synced creates.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_client::{
    Client, Cluster, Cookie, FsError, InodeId, Kind, Name, NewKind, NewNode, Owner, Place,
    Transaction, TransactionOptions,
};
use plait_runtime::Host;

use crate::pattern::BLOCK_BYTES;
use crate::row::Unit;
use crate::{BenchError, Plan, Row};

const ROWS: [(&str, Work); 3] = [
    ("create_fsync", Work::PlainCreate),
    ("txn_create", Work::Create),
    ("txn_update", Work::Update),
];
const COUNTER: &str = "counter";

#[derive(Clone, Copy)]
enum Work {
    PlainCreate,
    Create,
    /// Reads a small file, and writes it anew.
    Update,
}

/// Some clients, each with a directory of its own in a scratch directory.
pub struct Crowd {
    pub clients: usize,
    /// Operations a second, of all together. `None` is as many as they can.
    pub rate: Option<u32>,
    /// Of the scratch directory, in the root.
    pub name: Name,
}

struct Worker {
    client: Client,
    directory: InodeId,
    path: String,
    made: u64,
    count: u64,
}

impl Crowd {
    pub async fn run(
        &self,
        (host, cluster): (&Host, &Cluster),
        admin: &Client,
        plan: &Plan,
        mut report: impl FnMut(&Row) -> std::io::Result<()>,
    ) -> Result<(), BenchError> {
        plan.check_rows(&ROWS.map(|(name, _)| name))?;
        let scratch = admin.create(self.place(), node(NewKind::Directory)).await?.id;
        let workers = (0..self.clients).map(async |number| {
            let client = Client::connect(host, cluster).await?;
            let directory =
                client.create(place(scratch, number)?, node(NewKind::Directory)).await?.id;
            let path = format!("{}/{number}", self.name);
            let worker = Worker { client, directory, path, made: 0, count: 0 };
            worker.create(&worker.client, COUNTER, 0u64.to_le_bytes().to_vec().into()).await?;
            Ok::<_, FsError>(worker)
        });
        let mut workers = try_join_all(workers).await?;
        for (name, work) in ROWS.into_iter().filter(|(name, _)| plan.wants(name)) {
            let (row, start) = (RefCell::new(Row::start(name, Unit::Operations)), Instant::now());
            let gap = self.rate.map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate);
            let each = (0..).zip(&mut workers).map(async |(number, worker): (u32, &mut Worker)| {
                let mut due = gap * number;
                while due.max(start.elapsed()) < plan.row_time {
                    if let Some(pause) = due.checked_sub(start.elapsed()) {
                        host.sleep(pause).await;
                    }
                    let began = Instant::now();
                    worker.perform(work).await?;
                    row.borrow_mut().record(began);
                    due += gap * self.clients as u32;
                }
                Ok::<_, BenchError>(())
            });
            try_join_all(each).await?;
            report(&row.into_inner())?;
        }
        try_join_all(workers.into_iter().map(|worker| worker.client.disconnect())).await?;
        Ok(())
    }

    /// Removes the scratch directory, if there is one.
    pub async fn clean(&self, admin: &Client) -> Result<(), FsError> {
        match admin.lookup(self.place()).await {
            Err(FsError::NotFound) => Ok(()),
            found => remove(admin, self.place(), found?.id).await,
        }
    }

    fn place(&self) -> Place {
        Place { parent: InodeId::ROOT, name: self.name.clone() }
    }
}

impl Worker {
    async fn perform(&mut self, work: Work) -> Result<(), BenchError> {
        self.made += 1;
        let (options, block) =
            (TransactionOptions::default(), Bytes::from_static(&[1; BLOCK_BYTES]));
        match work {
            Work::PlainCreate => Ok(self.create(&self.client, self.made, block).await?),
            Work::Create => {
                let create =
                    async |txn: &Transaction| self.create(txn, self.made, block.clone()).await;
                Ok(self.client.transact(&options, create).await?)
            }
            Work::Update => {
                let path = format!("{}/{COUNTER}", self.path);
                let update = async |txn: &Transaction| {
                    if txn.read(path.as_bytes()).await? != self.count.to_le_bytes()[..] {
                        return Err(BenchError::WrongData(path.clone()));
                    }
                    Ok(txn.write(path.as_bytes(), (self.count + 1).to_le_bytes().to_vec()).await?)
                };
                self.client.transact(&options, update).await?;
                self.count += 1;
                Ok(())
            }
        }
    }

    /// Outside a transaction, each call is durable when it returns.
    async fn create(
        &self,
        client: &Client,
        name: impl ToString,
        data: Bytes,
    ) -> Result<(), FsError> {
        let made = client.create(place(self.directory, name)?, node(NewKind::File)).await?;
        let file = client.open(made.id).await?;
        file.write_at(0, data).await?;
        file.close().await
    }
}

async fn remove(client: &Client, directory: Place, id: InodeId) -> Result<(), FsError> {
    loop {
        let entries = client.list(id, Cookie::default(), 64).await?.entries;
        if entries.is_empty() {
            return client.remove_directory(directory).await;
        }
        let each = entries.into_iter().map(async |entry| {
            let place = Place { parent: id, name: entry.name };
            match entry.kind {
                Kind::Directory => Box::pin(remove(client, place, entry.inode)).await,
                _ => client.unlink(place).await,
            }
        });
        try_join_all(each).await?;
    }
}

fn place(parent: InodeId, name: impl ToString) -> Result<Place, FsError> {
    Ok(Place { parent, name: Name::new(name.to_string())? })
}

fn node(kind: NewKind) -> NewNode {
    NewNode::new(kind, 0o700.into(), Owner { user: 0, group: 0 })
}
