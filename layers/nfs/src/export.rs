//! What a gateway offers, and to whom.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;
use plait_model::{Credentials, Label, Owner, PlainPath, Printable, TreeKind, TreeName};

use crate::calls::MOUNT_PATH_BYTES_MAX;

const EXPORTS_MAX: usize = 256;
const NETWORKS_MAX: usize = 64;
const NOBODY: Owner = Owner { user: 65_534, group: 65_534 };
/// Only root can send from a port below this.
const RESERVED_PORTS: u16 = 1024;

/// The same at every gateway that offers the same path of the same tree under the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ExportId(pub u64);

/// A directory with all below it. It is written `PATH[,OPTION]...`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    pub(crate) id: ExportId,
    /// What clients mount.
    pub(crate) name: PlainPath,
    pub(crate) path: PlainPath,
    pub(crate) tree: Option<TreeName>,
    /// With none, any address is admitted.
    pub(crate) networks: Vec<IpNet>,
    pub(crate) is_read_only: bool,
    squashes_root: bool,
    needs_reserved_port: bool,
    anonymous: Owner,
    text: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ExportError {
    #[error("`{0}` is no usable path; start it with `/`, leave `..` out, and keep to 1024 bytes")]
    Path(String),
    #[error(
        "a `\\` has to start `\\xNN`, with which any byte can be written, such as `\\x2c` for a comma"
    )]
    Escape,
    #[error("`{0}` is no network; write one like 10.0.0.0/24, or one address")]
    Network(String),
    #[error("`{0}` is no user and group; write numbers, as in anon=1000:1000")]
    Anonymous(String),
    #[error("{0}")]
    Tree(String),
    #[error("an export has one branch or snapshot at most")]
    Trees,
    #[error(
        "`{0}` is no option; there are ro, rw, net=, no-root-squash, anon=, reserved-port, branch=, snapshot= and at="
    )]
    Option(String),
    #[error("a gateway can have {EXPORTS_MAX} exports, and each {NETWORKS_MAX} networks")]
    TooMany,
    #[error(
        "two exports are called {0} and admit the same clients; tell them apart with at= or net="
    )]
    Twice(PlainPath),
}

impl FromStr for Export {
    type Err = ExportError;

    fn from_str(text: &str) -> Result<Self, ExportError> {
        let (mut parts, mut name) = (text.split(','), None);
        let mut export = Self::of(parse_path(parts.next().unwrap_or_default())?);
        for option in parts {
            match option.split_once('=').unwrap_or((option, "")) {
                ("ro" | "rw", "") => export.is_read_only = option == "ro",
                ("no-root-squash", "") => export.squashes_root = false,
                ("reserved-port", "") => export.needs_reserved_port = true,
                ("net", network) => export.networks.push(parse_network(network)?),
                ("anon", owner) => export.anonymous = parse_owner(owner)?,
                ("at", path) => name = Some(parse_path(path)?),
                ("branch" | "snapshot", _) if export.tree.is_some() => Err(ExportError::Trees)?,
                ("branch", label) => export.tree = Some(TreeName::branch(parse_label(label)?)),
                ("snapshot", label) => export.tree = Some(TreeName::snapshot(parse_label(label)?)),
                _ => return Err(ExportError::Option(shown(option))),
            }
        }
        if export.networks.len() > NETWORKS_MAX {
            return Err(ExportError::TooMany);
        }
        if let Some(TreeName { kind, label }) = &export.tree {
            let beneath = [b"/@", label.as_str().as_bytes(), export.path.as_bytes()].concat();
            export.name = checked_path(&beneath)?;
            export.is_read_only |= *kind == TreeKind::Snapshot;
        }
        export.name = name.unwrap_or(export.name);
        export.id = ExportId(plait_model::fingerprint(&(&export.name, &export.path, &export.tree)));
        export.text = text.into();
        Ok(export)
    }
}

/// As it was written.
impl fmt::Display for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Export {
    fn of(path: PlainPath) -> Self {
        Self {
            id: ExportId(0),
            name: path.clone(),
            path,
            tree: None,
            networks: Vec::new(),
            is_read_only: false,
            squashes_root: true,
            needs_reserved_port: false,
            anonymous: NOBODY,
            text: String::new(),
        }
    }

    pub fn name(&self) -> &PlainPath {
        &self.name
    }

    pub fn is_open_to_all(&self) -> bool {
        self.networks.is_empty()
    }

    pub(crate) fn covers(&self, ip: IpAddr) -> bool {
        self.is_open_to_all() || self.networks.iter().any(|network| network.contains(&ip))
    }

    pub(crate) fn admits(&self, client: SocketAddr) -> bool {
        self.covers(client.ip()) && (!self.needs_reserved_port || client.port() < RESERVED_PORTS)
    }

    /// Who a caller counts as. No file can belong to -1.
    pub(crate) fn identify(&self, claimed: Option<Credentials>) -> Credentials {
        let Owner { user: nobody, group: no_group } = self.anonymous;
        let Credentials { user, group, mut further_groups } = claimed.unwrap_or(Credentials {
            user: nobody,
            group: no_group,
            further_groups: Vec::new(),
        });
        let squash =
            |id, other| if id == u32::MAX || id == 0 && self.squashes_root { other } else { id };
        further_groups.iter_mut().for_each(|group| *group = squash(*group, no_group));
        Credentials { user: squash(user, nobody), group: squash(group, no_group), further_groups }
    }
}

/// Of those that fit a call, the first counts.
#[derive(Clone, Debug)]
pub struct Exports(Vec<Export>);

impl Exports {
    /// With none, all of main is exported.
    pub fn new(mut exports: Vec<Export>) -> Result<Self, ExportError> {
        if exports.is_empty() {
            exports.push("/".parse()?);
        } else if exports.len() > EXPORTS_MAX {
            return Err(ExportError::TooMany);
        }
        for (index, later) in exports.iter().enumerate() {
            let hides = |it: &Export| (&it.name, &it.networks) == (&later.name, &later.networks);
            if exports[..index].iter().any(hides) {
                return Err(ExportError::Twice(later.name.clone()));
            }
        }
        Ok(Self(exports))
    }

    pub fn all(&self) -> &[Export] {
        &self.0
    }

    /// The export with the longest name that a path to mount lies in.
    pub(crate) fn holding(&self, path: &PlainPath, ip: IpAddr) -> Option<&Export> {
        let fitting = self.0.iter().filter(|it| it.name.holds(path) && it.covers(ip));
        fitting.rev().max_by_key(|export| export.name.as_bytes().len())
    }
}

fn shown(text: &str) -> String {
    Printable(text.as_bytes()).to_string()
}

fn parse_path(text: &str) -> Result<PlainPath, ExportError> {
    let mut pieces = text.split('\\');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece
            .strip_prefix('x')
            .and_then(|piece| piece.split_at_checked(2))
            .filter(|(digits, _)| !digits.starts_with('+'))
            .ok_or(ExportError::Escape)?;
        bytes.push(u8::from_str_radix(digits, 16).map_err(|_| ExportError::Escape)?);
        bytes.extend_from_slice(rest.as_bytes());
    }
    checked_path(&bytes)
}

fn checked_path(bytes: &[u8]) -> Result<PlainPath, ExportError> {
    let is_sound = bytes.starts_with(b"/") && bytes.len() <= MOUNT_PATH_BYTES_MAX;
    let path = PlainPath::new(bytes).ok().filter(|_| is_sound);
    path.ok_or_else(|| ExportError::Path(Printable(bytes).to_string()))
}

fn parse_network(text: &str) -> Result<IpNet, ExportError> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map(|network| network.trunc()).map_err(|_| ExportError::Network(shown(text)))
}

fn parse_owner(text: &str) -> Result<Owner, ExportError> {
    let id = |text: &str| text.parse().ok().filter(|&id| id < u32::MAX);
    let owner = text.split_once(':').and_then(|(user, group)| id(user).zip(id(group)));
    owner
        .map(|(user, group)| Owner { user, group })
        .ok_or_else(|| ExportError::Anonymous(shown(text)))
}

fn parse_label(text: &str) -> Result<Label, ExportError> {
    text.parse::<Label>().map_err(|error| ExportError::Tree(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Export, ExportError> {
        text.parse()
    }

    #[test]
    fn an_export_is_named_by_its_path_its_tree_or_its_option() {
        let rows = [
            ("/a//b/", Ok("/a/b")),
            (r"/a\x2cb\xff,ro", Ok(r"/a,b\xff")),
            ("/a,snapshot=s", Ok("/@s/a")),
            ("/,at=/x,branch=b", Ok("/x")),
            ("a", Err(ExportError::Path("a".into()))),
            ("/a/..", Err(ExportError::Path("/a/..".into()))),
            (r"/a\x+1", Err(ExportError::Escape)),
            ("/,net=10.0.0.0/33", Err(ExportError::Network("10.0.0.0/33".into()))),
            ("/,anon=1", Err(ExportError::Anonymous("1".into()))),
            ("/,branch=a,snapshot=b", Err(ExportError::Trees)),
            ("/,ro=\x1b", Err(ExportError::Option(r"ro=\x1b".into()))),
        ];
        for (text, expected) in rows {
            assert_eq!(parse(text).map(|it| it.name.to_string()), expected.map(String::from));
        }
    }

    #[test]
    fn handles_outlast_a_change_of_rules_but_not_of_what_is_exported() {
        let id = |text| parse(text).unwrap().id;
        assert_eq!(id("/a"), id("/a/,ro,net=::1,no-root-squash"));
        for other in ["/b,at=/a", "/a,at=/b", "/a,branch=x,at=/a"] {
            assert_ne!(id("/a"), id(other));
        }
    }
}
