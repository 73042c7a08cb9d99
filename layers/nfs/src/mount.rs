//! The MOUNT protocol, which hands out an export's first handle.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::net::IpAddr;

use plait_model::{Kind, PlainPath, TreeId};

use crate::calls::{MountCall, Text};
use crate::export::Export;
use crate::gateway::Gateway;
use crate::handle::Sealed;
use crate::rpc::{AUTH_SYS, Results};
use crate::status::Status;
use crate::visit::{Origin, Visit};
use crate::xdr::{Chain, Opaque};

/// Any more are served, but not listed.
const MOUNTS_MAX: usize = 512;

/// Who has said that it has mounted what. Nothing depends on this.
#[derive(Default)]
pub(crate) struct Mounts(RefCell<BTreeSet<(IpAddr, Vec<u8>)>>);

pub(crate) async fn answer(gateway: &Gateway, origin: Origin, call: MountCall) -> Results {
    let (mounts, ip) = (&gateway.mounts.0, origin.address.ip());
    match call {
        MountCall::Mount(path) => match mount(gateway, origin, &path).await {
            Ok(handle) => {
                if mounts.borrow().len() < MOUNTS_MAX {
                    mounts.borrow_mut().insert((ip, path.to_vec()));
                }
                return Results::of((Status::Ok, handle, [1, AUTH_SYS]));
            }
            Err(Status::Stale) => return Results::of(Status::NotFound),
            // MOUNT has no such status.
            Err(Status::Later) => return Results::of(Status::Io),
            Err(status) => return Results::of(status),
        },
        MountCall::Unmount(path) => drop(mounts.borrow_mut().remove(&(ip, path.to_vec()))),
        MountCall::UnmountAll => mounts.borrow_mut().retain(|(client, _)| *client != ip),
        MountCall::Dump => return dump(gateway, ip),
        MountCall::Export => return exports(gateway, ip),
    }
    Results::default()
}

/// Any directory of an export can be mounted by a caller who could walk there.
async fn mount(gateway: &Gateway, origin: Origin, path: &[u8]) -> Result<Sealed, Status> {
    let (path, from) = (PlainPath::new(path)?, origin.address);
    let export = gateway.exports.holding(&path, from.ip()).filter(|export| export.admits(from));
    let export = export.ok_or(Status::Access)?;
    gateway.volumes.close_ended().await;
    let volume = gateway.volumes.get(export.tree.as_ref(), TreeId::MAIN).await?;
    let visit = Visit::begin(export, volume, origin, &gateway.sealer).await?;
    let mut directory = visit.root;
    for name in path.names().skip(export.name.names().count()) {
        let name = Text(name.as_bytes().clone());
        let found = visit.lookup(&visit.subject(directory).await?, &name).await?;
        if found.kind != Kind::Directory {
            return Err(Status::NotDirectory);
        }
        directory = found.id;
    }
    Ok(visit.seal(directory))
}

/// A client is shown only the mounts of what it could mount too.
fn dump(gateway: &Gateway, ip: IpAddr) -> Results {
    let is_shown = |path: &[u8]| {
        PlainPath::new(path).is_ok_and(|path| gateway.exports.holding(&path, ip).is_some())
    };
    let mounts = gateway.mounts.0.borrow();
    let shown = mounts.iter().filter(|(_, path)| is_shown(path));
    let shown: Vec<_> = shown.map(|(client, path)| (client.to_string(), path)).collect();
    Results::of(Chain(
        shown.iter().map(|(ip, path)| (Opaque(ip.as_bytes()), Opaque(path))).collect(),
    ))
}

/// And only the exports that it may use.
fn exports(gateway: &Gateway, ip: IpAddr) -> Results {
    let own = gateway.exports.all().iter().filter(|export| export.covers(ip));
    let networks = |export: &Export| export.networks.iter().map(ToString::to_string).collect();
    let own: Vec<(_, Vec<_>)> =
        own.map(|export| (export.name.as_bytes(), networks(export))).collect();
    let rows = own.iter().map(|(name, networks)| {
        let groups = networks.iter().map(|network| Opaque(network.as_bytes())).collect();
        (Opaque(if name.is_empty() { b"/" } else { name }), Chain(groups))
    });
    Results::of(Chain(rows.collect()))
}
