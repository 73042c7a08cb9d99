//! The calls that find, make and remove names. Each change is durable before its reply.

use plait_model::{
    AttributeChanges, Attributes, Change, FILE_BYTES_MAX, FsError, Kind, Mode, NewKind, NewNode,
    Place, RenameMode, Rights, SetTime, Tag, Timestamp,
};

use crate::calls::{Creation, Text};
use crate::handle::Sealed;
use crate::inodes;
use crate::rpc::Results;
use crate::status::Status;
use crate::visit::{Subject, Visit};

pub(crate) async fn lookup(
    visit: &Visit<'_>,
    directory: &Subject,
    name: &Text,
) -> Result<Results, Status> {
    let found = visit.lookup(directory, name).await?;
    let [own, parent] = [found, directory.attributes()].map(|it| Some(visit.describe(it)));
    Ok(Results::of((Status::Ok, visit.seal(found.id), own, parent)))
}

pub(crate) async fn create(
    visit: &Visit<'_>,
    tag: Tag,
    directory: &Subject,
    name: &Text,
    creation: Creation,
) -> Result<Results, Status> {
    let time = |seconds: u32| Timestamp { seconds: seconds.into(), nanos: 0 };
    let wishes = match creation {
        Creation::Unchecked(wishes) | Creation::Guarded(wishes) => wishes,
        // The verifier is kept in the times, which the client sets next.
        Creation::Exclusive(verifier) => {
            let [accessed, modified] = verifier.map(|half| Some(SetTime::To(time(half))));
            AttributeChanges { accessed, modified, ..AttributeChanges::default() }
        }
    };
    if wishes.size > Some(FILE_BYTES_MAX) {
        return Err(Status::TooLarge);
    }
    loop {
        let bracket = visit.bracket(directory);
        let made = match bear(visit, tag, directory, name, NewKind::File, wishes).await {
            // Whoever may not add names may still open a file that has one.
            Err(refusal @ (Status::Exists | Status::Access)) => {
                match (visit.lookup(directory, name).await, &creation) {
                    (Err(Status::NotFound), _) if refusal == Status::Exists => continue,
                    (Err(_), _) => return Err(refusal),
                    (Ok(found), _) if found.kind != Kind::File => return Err(Status::Exists),
                    (Ok(found), Creation::Unchecked(_)) if wishes.size.is_none() => found,
                    (Ok(found), Creation::Unchecked(_)) => {
                        let resized = resize(visit, tag, found, wishes.size, None).await?;
                        // By the time that it is sent again, another file may have the name.
                        visit.proxy().record(tag, directory.id, resized).await.map(|()| resized)?
                    }
                    (Ok(found), Creation::Exclusive(verifier))
                        if [found.accessed, found.modified] == verifier.map(time) =>
                    {
                        found
                    }
                    (Ok(_), _) => return Err(Status::Exists),
                }
            }
            made => {
                resize(visit, tag, made?, wishes.size.filter(|&size| size > 0), wishes.modified)
                    .await?
            }
        };
        let (handle, described) = (Some(visit.seal(made.id)), Some(visit.describe(made)));
        return Ok(Results::of((Status::Ok, handle, described, visit.close(bracket).await)));
    }
}

async fn resize(
    visit: &Visit<'_>,
    tag: Tag,
    file: Attributes,
    size: Option<u64>,
    modified: Option<SetTime>,
) -> Result<Attributes, Status> {
    if size.is_none() {
        return Ok(file);
    }
    let (subject, changes) = (
        visit.subject(file.id).await?,
        AttributeChanges { size, modified, ..AttributeChanges::default() },
    );
    // The call's own tag stands for its name.
    let tag = tag.sequel();
    let resized = Box::pin(inodes::set_attributes(visit, tag, &subject, changes, None)).await?;
    Ok(resized.after.ok_or(Status::Stale)?.attributes)
}

pub(crate) async fn make(
    visit: &Visit<'_>,
    tag: Tag,
    directory: &Subject,
    name: &Text,
    (kind, wishes): (NewKind, AttributeChanges),
) -> Result<Results, Status> {
    let bracket = visit.bracket(directory);
    let made = bear(visit, tag, directory, name, kind, wishes).await?;
    let (handle, described) = (Some(visit.seal(made.id)), Some(visit.describe(made)));
    Ok(Results::of((Status::Ok, handle, described, visit.close(bracket).await)))
}

async fn bear(
    visit: &Visit<'_>,
    tag: Tag,
    directory: &Subject,
    name: &Text,
    kind: NewKind,
    wishes: AttributeChanges,
) -> Result<Attributes, Status> {
    let place = new_place(directory, name)?;
    let mode =
        wishes.mode.unwrap_or(Mode::from(if kind == NewKind::Directory { 0o700 } else { 0o600 }));
    let vetted = visit.caller.new_node(kind, mode, &directory.inode).map_err(Status::from);
    let change = vetted.map(|mut node| {
        // Some clients name an owner where they have no say.
        if visit.caller.is_root() {
            node.owner.user = wishes.user.unwrap_or(node.owner.user);
        }
        let group = wishes.group.filter(|&group| visit.caller.may_use_group(group));
        node.owner.group = group.unwrap_or(node.owner.group);
        let [accessed, modified] = [wishes.accessed, wishes.modified]
            .map(|wish| if let Some(SetTime::To(time)) = wish { Some(time) } else { None });
        Change::Create(place.clone(), NewNode { accessed, modified, ..node })
    });
    let made = change_once(visit, tag, &place, change).await?.ok_or(Status::Io)?;
    visit.subtree().note(made.id, || place);
    Ok(made)
}

pub(crate) async fn link(
    visit: &Visit<'_>,
    tag: Tag,
    file: &Subject,
    (directory, name): (&Sealed, &Text),
) -> Result<Results, Status> {
    let directory = visit.second(directory).await?;
    let (place, bracket) = (new_place(&directory, name)?, visit.bracket(&directory));
    let vetted = visit.caller.may_link(&file.inode, &directory.inode).map_err(Status::from);
    change_once(visit, tag, &place, vetted.map(|()| Change::Link(place.clone(), file.id))).await?;
    let linked = visit.proxy().inode(file.id).await.ok().map(|inode| inode.attributes(file.id));
    let linked = linked.map(|linked| visit.describe(linked));
    Ok(Results::of((Status::Ok, linked, visit.close(bracket).await)))
}

pub(crate) async fn remove(
    visit: &Visit<'_>,
    tag: Tag,
    parent: &Subject,
    name: &Text,
    directory: bool,
) -> Result<Results, Status> {
    parent.inode.directory()?;
    let (place, bracket) = (parent.place(name)?, visit.bracket(parent));
    let vetted = may_take(visit, parent, &place).await;
    let change = vetted.map(|()| Change::Remove { place: place.clone(), directory });
    change_once(visit, tag, &place, change).await?;
    Ok(Results::of((Status::Ok, visit.close(bracket).await)))
}

pub(crate) async fn rename(
    visit: &Visit<'_>,
    tag: Tag,
    (source, old_name): (&Subject, &Text),
    (target, new_name): (&Sealed, &Text),
) -> Result<Results, Status> {
    let target = visit.second(target).await?;
    source.inode.directory().and(target.inode.directory())?;
    let (from, to) = (source.place(old_name)?, target.place(new_name)?);
    let is_move = source.id != target.id;
    let (left, entered) = (visit.bracket(source), is_move.then(|| visit.bracket(&target)));
    let vet = async {
        visit.caller.require(Rights::EXECUTE, &target.inode)?;
        may_take(visit, source, &from).await?;
        match may_take(visit, &target, &to).await {
            Err(Status::NotFound) => {}
            vetted => vetted?,
        }
        if is_move {
            // A directory's `..` changes.
            let moved = visit.proxy().find(&from).await?.ok_or(Status::NotFound)?;
            if moved.kind == Kind::Directory {
                visit.caller.require(Rights::WRITE, &visit.proxy().inode(moved.inode).await?)?;
            }
        }
        Ok(Change::Rename { from: from.clone(), to: to.clone(), mode: RenameMode::Replace })
    };
    change_once(visit, tag, (&from).min(&to), vet.await).await?;
    let left = visit.close(left).await;
    let entered = match entered {
        Some(entered) => visit.close(entered).await,
        None => left,
    };
    Ok(Results::of((Status::Ok, left, entered)))
}

fn new_place(directory: &Subject, name: &Text) -> Result<Place, Status> {
    directory.inode.directory()?;
    if matches!(&name.0[..], b"." | b"..") { Err(Status::Exists) } else { directory.place(name) }
}

async fn may_take(visit: &Visit<'_>, directory: &Subject, place: &Place) -> Result<(), Status> {
    visit.caller.require(Rights::EDIT_NAMES, &directory.inode)?;
    if visit.caller.is_held_to_own_in(&directory.inode) {
        let taken = visit.proxy().find(place).await?.ok_or(Status::NotFound)?;
        let inode = visit.proxy().inode(taken.inode).await.map_err(FsError::of_parent)?;
        visit.caller.may_take(&inode, &directory.inode)?;
    }
    Ok(())
}

/// Makes a change that has been vetted. One that has not may fail only because it has been made
/// before, which the partition of `first`'s directory would know.
async fn change_once(
    visit: &Visit<'_>,
    tag: Tag,
    first: &Place,
    vetted: Result<Change, Status>,
) -> Result<Option<Attributes>, Status> {
    let refusal = match visit.require_wanted().and(vetted) {
        Ok(change) => match visit.proxy().change(tag, change, visit.wanted()).await {
            // A client that is told to try later does so under another tag.
            Err(FsError::Evicted | FsError::Interrupted) => Status::Later,
            outcome => return Ok(outcome?),
        },
        Err(refusal) => refusal,
    };
    Ok(visit.proxy().deed(tag, first.parent).await?.ok_or(refusal)?.attributes)
}
