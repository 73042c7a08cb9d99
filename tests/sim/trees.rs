//! Whole trees by their paths, for the tests of snapshots and branches.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use plait_client::{
    AttributeChanges, Client, Cookie, FsError, InodeId, Kind, Label, NewKind, Place, RenameMode,
    TreeName, XattrMode,
};
use plait_model::HEAD_BYTES;

use crate::model::Runs;
use crate::world::{World, caching, node, place, problems};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Item {
    pub id: InodeId,
    pub links: u32,
    pub mode: u32,
    pub user: u32,
    pub xattrs: Vec<(Vec<u8>, usize)>,
    /// `None` for a directory.
    pub contents: Option<Runs>,
}

/// The root's path is empty.
pub(crate) type Picture = BTreeMap<String, Item>;

pub(crate) fn label(name: &str) -> Label {
    name.parse().unwrap()
}

pub(crate) fn snapshot(name: &str) -> TreeName {
    TreeName::snapshot(label(name))
}

pub(crate) fn branch(name: &str) -> TreeName {
    TreeName::branch(label(name))
}

impl World {
    /// A caching client.
    pub(crate) async fn client_of(&self, tree: &TreeName) -> Client {
        let mut options = caching(64 << 20);
        options.tree = Some(tree.clone());
        self.client_in(&self.host, options).await
    }

    pub(crate) async fn make_tree(&self, admin: &Client, name: TreeName) -> Client {
        admin.create_tree(name.clone(), None).await.unwrap();
        self.client_of(&name).await
    }

    /// Once only main is left, it holds nothing but its files, and after their removal nothing at all.
    pub(crate) async fn assert_nothing_leaks(&self, admin: Client) {
        for tree in admin.trees().await.unwrap() {
            admin.end_tree(tree.name.unwrap()).await.unwrap();
        }
        self.pass(15).await;
        assert_eq!(problems(&admin).await, [""; 0]);
        for (path, item) in picture(&admin).await.iter().skip(1).rev() {
            let place = place_of(&admin, path).await.unwrap();
            match item.contents {
                Some(_) => admin.unlink(place).await.unwrap(),
                None => admin.remove_directory(place).await.unwrap(),
            }
        }
        admin.sync().await.unwrap();
        self.pass(15).await;
        assert_eq!((self.objects().await, admin.usage().await.unwrap().inodes), (0, 1));
        admin.disconnect().await.unwrap();
        self.assert_at_rest().await;
    }
}

pub(crate) async fn picture(client: &Client) -> Picture {
    let (mut found, mut pending) = (Picture::new(), vec![(String::new(), InodeId::ROOT)]);
    while let Some((path, id)) = pending.pop() {
        let (attributes, mut xattrs) = (client.attributes(id).await.unwrap(), Vec::new());
        for name in client.xattr_names(id).await.unwrap() {
            xattrs.push((name.to_vec(), client.xattr(id, &name).await.unwrap().len()));
        }
        let (mut contents, mut after) = (None, Cookie::default());
        if attributes.kind == Kind::File {
            let file = client.open(id).await.unwrap();
            contents = Some(Runs::of(&file.read_at(0, usize::MAX).await.unwrap()));
        }
        while contents.is_none() {
            let entries = client.list(id, after, 100).await.unwrap().entries;
            let Some(last) = entries.last() else { break };
            after = last.cookie;
            pending.extend(
                entries.iter().map(|entry| (format!("{path}/{}", entry.name), entry.inode)),
            );
        }
        let (links, mode, user) = (attributes.links, attributes.mode.bits(), attributes.owner.user);
        found.insert(path, Item { id, links, mode, user, xattrs, contents });
    }
    found
}

/// `f~b` stands for a conflict copy from `b`.
pub(crate) fn short(path: &str) -> String {
    let name = |name: &str| match name.split_once(".conflict-") {
        Some((stem, rest)) => format!("{stem}~{}", rest.split('-').next().unwrap()),
        None => name.into(),
    };
    path.split('/').map(name).collect::<Vec<_>>().join("/")
}

/// Each path, with the value of a file's bytes.
pub(crate) fn outline(tree: &Picture) -> String {
    let item = |(path, item): (&String, &Item)| match &item.contents {
        Some(contents) => {
            format!("{}={}", short(&path[1..]), contents.values().next().unwrap_or(0))
        }
        None => format!("{}/", &path[1..]),
    };
    tree.iter().skip(1).map(item).collect::<BTreeSet<_>>().into_iter().collect::<Vec<_>>().join(" ")
}

pub(crate) fn values(tree: &Picture) -> BTreeSet<u8> {
    tree.values()
        .filter_map(|item| item.contents.as_ref())
        .flat_map(|contents| contents.values())
        .collect()
}

pub(crate) async fn place_of(client: &Client, path: &str) -> Result<Place, FsError> {
    let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
    Ok(place(client.resolve(parent.as_bytes()).await?.id, name))
}

/// Runs commands that are parted by `;`. `write PATH VALUE [LENGTH]` makes the file if need be.
pub(crate) async fn run(client: &Client, script: &str) {
    for command in script.split(';').filter(|command| !command.trim().is_empty()) {
        try_run(client, command).await.unwrap_or_else(|error| panic!("{command}: {error}"));
    }
}

pub(crate) async fn try_run(client: &Client, command: &str) -> Result<(), FsError> {
    let words: Vec<_> = command.split_whitespace().collect();
    let id = async |path: &str| client.resolve(path.as_bytes()).await.map(|found| found.id);
    let set = async |path, changes| client.set_attributes(id(path).await?, changes).await.map(drop);
    match words[..] {
        ["mkdir", path] => {
            client.create(place_of(client, path).await?, node(NewKind::Directory)).await.map(drop)
        }
        ["write", path, value, ref length @ ..] => {
            let place = place_of(client, path).await?;
            let found = match client.lookup(place.clone()).await {
                Err(FsError::NotFound) => client.create(place, node(NewKind::File)).await,
                found => found,
            };
            let (file, length) = (
                client.open(found?.id).await?,
                length.first().map_or(10, |length| length.parse().unwrap()),
            );
            file.write_at(0, vec![value.parse().unwrap(); length].into()).await?;
            set(path, AttributeChanges { size: Some(length as u64), ..Default::default() }).await
        }
        ["rm", path] => client.unlink(place_of(client, path).await?).await,
        ["rmdir", path] => client.remove_directory(place_of(client, path).await?).await,
        ["mv", from, to] => {
            client
                .rename(
                    place_of(client, from).await?,
                    place_of(client, to).await?,
                    RenameMode::Replace,
                )
                .await
        }
        ["ln", from, to] => {
            client.link(id(from).await?, place_of(client, to).await?).await.map(drop)
        }
        ["chmod", path, mode] => {
            set(
                path,
                AttributeChanges {
                    mode: Some(u32::from_str_radix(mode, 8).unwrap().into()),
                    ..Default::default()
                },
            )
            .await
        }
        ["chown", path, user] => {
            set(path, AttributeChanges { user: Some(user.parse().unwrap()), ..Default::default() })
                .await
        }
        ["xattr", path, name, length] => {
            let value = Some(vec![1; length.parse().unwrap()].into());
            client
                .set_xattr(id(path).await?, format!("user.{name}").into(), value, XattrMode::Either)
                .await
                .map(drop)
        }
        _ => panic!("no such command: {command}"),
    }
}

/// Makes random changes, and returns them. Each write has a value that no other has had.
pub(crate) async fn scramble(
    client: &Client,
    random: &mut Rng,
    values: &mut std::ops::RangeFrom<u8>,
    count: usize,
) -> Vec<String> {
    let mut script = Vec::new();
    while script.len() < count {
        let tree = picture(client).await;
        let directories: Vec<_> = tree.iter().filter(|(_, item)| item.contents.is_none()).collect();
        let new = format!("{}/{}", random.choice(directories).unwrap().0, random.char('a'..='c'));
        let any = random.choice(tree.keys().skip(1)).unwrap_or(&new);
        let length = [10, 10, 10, 10, 5000, HEAD_BYTES + 5000][random.usize(..6)];
        let commands = match random.u8(..20) {
            0..3 => vec![format!("mkdir {new}")],
            3..6 => vec![format!("write {new} {} {length}", values.start)],
            6..10 => vec![format!("write {any} {} {length}", values.start)],
            10..14 => vec![format!("mv {any} {new}")],
            14 => vec![format!("ln {any} {new}")],
            15 => vec![format!("chmod {any} {:o}", 0o755 ^ 1 << random.u8(..9))],
            16 if random.bool() => vec![format!("chown {any} {}", random.u8(2..5))],
            16 => vec![format!("xattr {any} {} {}", random.char('a'..='b'), random.usize(..3000))],
            _ => {
                let below = tree
                    .iter()
                    .filter(|(path, _)| format!("{path}/").starts_with(&format!("{any}/")));
                below
                    .rev()
                    .map(|(path, item)| {
                        format!("{} {path}", if item.contents.is_some() { "rm" } else { "rmdir" })
                    })
                    .collect()
            }
        };
        for command in commands {
            if try_run(client, &command).await.is_ok() {
                values.start += u8::from(command.starts_with("write"));
                script.push(command);
            }
        }
    }
    script
}
