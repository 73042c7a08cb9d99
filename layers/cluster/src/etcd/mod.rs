//! The map's store for several hosts: three keys in etcd, which only ever change together.
//!
//! | Key, under `/plait/CLUSTER/` | Value | Compared by |
//! |---|---|---|
//! | `map` | The encoded map | |
//! | `epoch` | Its epoch, in decimal | A swap |
//! | `nonce` | What the call that stored it drew at random | A load, to skip a map that it has |
//!
//! A swap may be sent to several members, and then fail at one because it has succeeded at another.
//! The nonce tells that from a rival's success, even where the rival has stored the very same map.

mod gateway;
mod members;
mod settings;
mod transaction;

use std::cell::RefCell;

use plait_model::{decode, encode};
use plait_netproto::node::Epoch;
use plait_runtime::{Host, Pending};
use uuid::Uuid;

use crate::{ClusterMap, Store, StoreError};
use members::Members;
pub use settings::EtcdSettings;
use transaction::{Key, Outcome, Test, Transaction};

pub struct EtcdStore {
    host: Host,
    cluster: Uuid,
    members: Members,
    /// The last map that was loaded or stored, with its nonce.
    known: RefCell<Option<(Vec<u8>, ClusterMap)>>,
}

impl EtcdStore {
    /// Checks the settings and the files that they name. It does not yet talk to etcd.
    pub fn new(host: &Host, settings: &EtcdSettings, cluster: Uuid) -> Result<Self, StoreError> {
        let members = Members::start(host, settings.gateways()?)?;
        Ok(Self { host: host.clone(), cluster, members, known: RefCell::default() })
    }

    /// Stores the cluster's first map, unless it is there already. Refuses to replace another.
    pub async fn create(&self, map: &ClusterMap) -> Result<(), StoreError> {
        let creation = self.storing(Test::IsAbsent(Key::Epoch), map, &self.new_nonce());
        if self.members.run(&creation).await?.outcome.has_passed {
            return Ok(());
        }
        self.conflict_with(map).await?.map_or(Ok(()), Err)
    }

    /// Why [`create`](Self::create) would refuse `map`, with the remedy.
    pub async fn conflict_with(&self, map: &ClusterMap) -> Result<Option<StoreError>, StoreError> {
        let (cluster, test) = (self.cluster, Test::IsAbsent(Key::Epoch));
        let look = Transaction { cluster, test, puts: Vec::new(), gets: &[Key::Map] };
        let outcome = self.members.run(&look).await?.outcome;
        let is_free = outcome.has_passed || outcome.get(Key::Map) == Some(&encode(map)[..]);
        Ok((!is_free).then(|| StoreError(format!(
            "etcd has another map of cluster {cluster} already; if any host still uses it, join that host with --join, and only if all are stopped for good and you have their devices, remove it with `etcdctl del --prefix /plait/{cluster}/`"
        ))))
    }

    async fn latest(&self) -> Result<ClusterMap, StoreError> {
        let known = self.known.borrow().clone();
        let nonce = known.as_ref().map(|(nonce, _)| nonce.clone()).unwrap_or_default();
        let load = Transaction {
            cluster: self.cluster,
            test: Test::Holds(Key::Nonce, nonce),
            puts: Vec::new(),
            gets: &[Key::Map, Key::Epoch, Key::Nonce],
        };
        let answer = self.members.run(&load).await?;
        if let Some((_, map)) = known.filter(|_| answer.outcome.has_passed) {
            return Ok(map);
        }
        let map = self
            .map_in(&answer.outcome)
            .map_err(|flaw| StoreError(format!("etcd at {}: {flaw}", answer.member)))?;
        self.known.replace(answer.outcome.get(Key::Nonce).map(|nonce| (nonce.into(), map.clone())));
        Ok(map)
    }

    fn map_in(&self, outcome: &Outcome) -> Result<ClusterMap, String> {
        let cluster = self.cluster;
        let bytes = outcome.get(Key::Map).ok_or(format!("it has no map of cluster {cluster}"))?;
        let useless = |flaw: &str| format!("its map of cluster {cluster} is of no use: {flaw}");
        let map: ClusterMap = decode(bytes)
            .map_err(|_| useless("it is damaged, or needs another version of Plait"))?;
        match map.flaw() {
            Some(flaw) => Err(useless(&flaw)),
            None if map.id != cluster => Err(useless(&format!("it is that of {}", map.id))),
            None if outcome.get(Key::Epoch) != Some(&decimal(map.epoch)) => {
                Err(useless("it is stored under another epoch than its own"))
            }
            None => Ok(map),
        }
    }

    async fn replace(&self, from: Epoch, next: &ClusterMap) -> Result<bool, StoreError> {
        let nonce = self.new_nonce();
        let swap = self.storing(Test::Holds(Key::Epoch, decimal(from)), next, &nonce);
        let answer = self.members.run(&swap).await?;
        if answer.outcome.has_passed || answer.outcome.get(Key::Nonce) == Some(&nonce) {
            self.known.replace(Some((nonce, next.clone())));
            return Ok(true);
        }
        if answer.was_asked_alone || answer.outcome.get(Key::Epoch) == Some(&decimal(next.epoch)) {
            return Ok(false);
        }
        let doubt = "the map has moved on, and another member may have taken this change first";
        Err(StoreError(format!("etcd at {}: {doubt}", answer.member)))
    }

    fn storing(&self, test: Test, map: &ClusterMap, nonce: &[u8]) -> Transaction {
        let puts = vec![
            (Key::Map, encode(map).to_vec()),
            (Key::Epoch, decimal(map.epoch)),
            (Key::Nonce, nonce.into()),
        ];
        Transaction { cluster: self.cluster, test, puts, gets: &[Key::Epoch, Key::Nonce] }
    }

    fn new_nonce(&self) -> Vec<u8> {
        format!("{:032x}", u128::from_le_bytes(self.host.random())).into()
    }
}

impl Store for EtcdStore {
    fn load(&self) -> Pending<'_, Result<ClusterMap, StoreError>> {
        Box::pin(self.latest())
    }

    fn swap<'a>(
        &'a self,
        from: Epoch,
        next: &'a ClusterMap,
    ) -> Pending<'a, Result<bool, StoreError>> {
        Box::pin(self.replace(from, next))
    }
}

fn decimal(epoch: Epoch) -> Vec<u8> {
    epoch.0.to_string().into()
}
