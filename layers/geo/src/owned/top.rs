//! The site's own folder in the root.

use plait_model::{
    Change, Cookie, FsError, InodeId, Kind, Name, NewKind, NewNode, Place, RenameMode,
};
use plait_sites::Call;

use crate::site::Site;

/// Makes it if need be. Until the site has met another, all else in the root is moved into it.
pub(crate) async fn make_top_folder(site: &Site) -> Result<(), FsError> {
    let (local, client) = (&site.local, &site.local.agent.0);
    if site.standing.charter().members.len() > 1 {
        return Ok(());
    }
    // From here on every client knows of the policy, and leaves the root alone.
    let map = local.groups().map();
    for at in map.partition_ids() {
        local.call(at, Call::Reach(map.epoch)).await?;
    }
    let name = Name::new(site.standing.charter().me().name.as_str())?;
    let own = Place { parent: InodeId::ROOT, name };
    let top = match client.lookup(own.clone()).await {
        Ok(found) if found.kind == Kind::Directory => found.id,
        Err(error) if error != FsError::NotFound => return Err(error),
        found => {
            if found.is_ok() {
                move_into(site, own.clone(), InodeId::ROOT).await?;
            }
            let root = client.attributes(InodeId::ROOT).await?;
            client.create(own, NewNode::new(NewKind::Directory, root.mode, root.owner)).await?.id
        }
    };
    let mut after = Cookie::default();
    loop {
        let entries = client.list(InodeId::ROOT, after, 256).await?.entries;
        let Some(last) = entries.last() else { return Ok(()) };
        after = last.cookie;
        for entry in entries.into_iter().filter(|entry| entry.inode != top) {
            move_into(site, Place { parent: InodeId::ROOT, name: entry.name }, top).await?;
        }
    }
}

/// Under its own name if that is free there, and else with a number after it.
async fn move_into(site: &Site, from: Place, parent: InodeId) -> Result<(), FsError> {
    for number in u32::from(from.parent == parent).. {
        let suffix = if number == 0 { String::new() } else { format!(".{number}") };
        let stem =
            &from.name.as_bytes()[..from.name.as_bytes().len().min(Name::BYTES_MAX - suffix.len())];
        let to = Place { parent, name: Name::new([stem, suffix.as_bytes()].concat())? };
        match site
            .local
            .agent
            .change(Change::Rename { from: from.clone(), to, mode: RenameMode::NoReplace })
            .await
        {
            Err(FsError::Exists) => {}
            outcome => return outcome.map(drop),
        }
    }
    Err(FsError::Exists)
}
