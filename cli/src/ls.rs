//! `plait ls`.

use std::io::{BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::Context;
use futures_util::future::join_all;
use plait_client::{
    Attributes, Client, Cookie, FsError, InodeId, Kind, Name, Printable, Timestamp,
};
use plait_model::PartitionId;
use serde::Serialize;

use crate::args::Ls;
use crate::home::Home;
use crate::online;

const PAGE_ENTRIES: u32 = 256;

#[derive(Serialize)]
struct Item {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_hex: Option<String>,
    kind: &'static str,
    inode: u64,
    partition: u8,
    mode: u32,
    links: u32,
    uid: u32,
    gid: u32,
    size: u64,
    modified: String,
}

/// The entries of a directory and their attributes, by name.
pub(crate) async fn entries(
    client: &Client,
    directory: InodeId,
) -> Result<Vec<(Name, Attributes)>, FsError> {
    let (mut found, mut after) = (Vec::new(), Cookie::default());
    loop {
        let page = client.list(directory, after, PAGE_ENTRIES).await?.entries;
        let Some(last) = page.last() else { break };
        after = last.cookie;
        for (entry, attributes) in
            page.iter().zip(join_all(page.iter().map(|entry| client.attributes(entry.inode))).await)
        {
            match attributes {
                // It was removed while we listed.
                Err(FsError::Stale) => {}
                attributes => found.push((entry.name.clone(), attributes?)),
            }
        }
    }
    found.sort_by(|(a, _), (b, _)| a.cmp(b));
    Ok(found)
}

pub(crate) fn run(home: &Home, options: &Ls) -> anyhow::Result<()> {
    let (mut out, tree) = (BufWriter::new(std::io::stdout().lock()), options.tree.name());
    if options.json {
        let items =
            online::with_client_by(home, &options.credential, tree.as_ref(), async |client| {
                items(client, options).await
            })?;
        writeln!(out, "{}", crate::terminal::json(&items)?)?;
        return Ok(out.flush()?);
    }
    let show = |path: &[u8], attributes: &Attributes| {
        if options.long {
            let Attributes { links, owner, size, modified, .. } = *attributes;
            let (letter, mode) = (kind_words(attributes.kind).0, attributes.mode.bits());
            write!(
                out,
                "{letter}{mode:04o} {links:>3} {:>5} {:>5} {size:>12} {} ",
                owner.user,
                owner.group,
                time(Timestamp { nanos: 0, ..modified })
            )?;
        }
        writeln!(out, "{}", Printable(path))
    };
    online::with_client_by(home, &options.credential, tree.as_ref(), async |client| {
        walk(client, options, show).await
    })?;
    Ok(out.flush()?)
}

async fn items(client: &Client, options: &Ls) -> anyhow::Result<Vec<Item>> {
    let (mut found, mut items) = (Vec::new(), Vec::new());
    let keep = |path: &[u8], attributes: &Attributes| {
        found.push((path.to_vec(), *attributes));
        Ok(())
    };
    walk(client, options, keep).await?;
    for page in found.chunks(PAGE_ENTRIES as usize) {
        let partitions =
            join_all(page.iter().map(|(_, found)| client.partition_of(found.id))).await;
        for ((path, attributes), partition) in page.iter().zip(partitions) {
            match partition {
                // It was removed while we listed.
                Err(FsError::Stale | FsError::NotFound) => {}
                partition => {
                    let partition =
                        partition.with_context(|| format!("cannot list {:?}", options.path))?;
                    items.push(item(path, attributes, partition));
                }
            }
        }
    }
    Ok(items)
}

async fn walk(
    client: &Client,
    options: &Ls,
    mut show: impl FnMut(&[u8], &Attributes) -> std::io::Result<()>,
) -> anyhow::Result<()> {
    let failed = || format!("cannot list {:?}", options.path);
    let top = online::resolve(client, &options.path).await.with_context(failed)?;
    if top.kind != Kind::Directory {
        return Ok(show(options.path.file_name().unwrap_or_default().as_bytes(), &top)?);
    }
    // What is left to show, last first. The top itself has no path and is not shown.
    let mut pending = vec![(Vec::new(), top)];
    while let Some((mut path, attributes)) = pending.pop() {
        let is_top = path.is_empty();
        if !is_top {
            show(&path, &attributes)?;
            path.push(b'/');
        }
        if attributes.kind == Kind::Directory && (is_top || options.recursive) {
            let children =
                entries(client, attributes.id).await.with_context(failed)?.into_iter().rev();
            pending
                .extend(children.map(|(name, attributes)| {
                    ([&path, &name.as_bytes()[..]].concat(), attributes)
                }));
        }
    }
    Ok(())
}

fn item(path: &[u8], attributes: &Attributes, partition: PartitionId) -> Item {
    let (name, name_hex) = text_of(path);
    Item {
        name,
        name_hex,
        kind: kind_words(attributes.kind).1,
        inode: attributes.id.0,
        partition: partition.0,
        mode: attributes.mode.bits(),
        links: attributes.links,
        uid: attributes.owner.user,
        gid: attributes.owner.group,
        size: attributes.size,
        modified: time(attributes.modified),
    }
}

/// A path for JSON: with U+FFFD for bytes that are not UTF-8, and then also all of it in hex.
pub(crate) fn text_of(path: &[u8]) -> (String, Option<String>) {
    (String::from_utf8_lossy(path).into(), str::from_utf8(path).is_err().then(|| hex::encode(path)))
}

pub(crate) fn kind_words(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        Kind::Fifo => ('p', "fifo"),
        Kind::Socket => ('s', "socket"),
        Kind::CharDevice => ('c', "char_device"),
        Kind::BlockDevice => ('b', "block_device"),
    }
}

/// RFC 3339, or `@seconds` for a year that has no such form.
pub(crate) fn time(time: Timestamp) -> String {
    jiff::Timestamp::new(time.seconds, time.nanos.cast_signed())
        .map_or_else(|_| format!("@{}", time.seconds), |time| time.to_string())
}
