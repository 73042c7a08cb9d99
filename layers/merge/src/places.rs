//! Who gets a name that several want.
//!
//! | The name is wanted by      | follow                                | split                     |
//! |----------------------------|---------------------------------------|---------------------------|
//! | directories                | they are united                       | the same                  |
//! | a directory and files      | the files are tagged                  | the same                  |
//! | several files              | all but the preferred one are tagged  | all are tagged            |
//! | several links of one file  | they are one                          | all are tagged            |

use plait_model::{FsError, InodeId, Mark, MergeStyle, Name, Place, TransactionId};

use crate::directories::Folder;
use crate::faults::Fault;
use crate::resolver::Resolver;
use crate::version::rank;
use crate::{Version, naming};

/// All that want one name in one folder.
#[derive(Clone)]
pub(crate) struct Crowd {
    pub directories: Folder,
    pub files: Vec<Bid>,
}

/// One link of one of an inode's drafts.
#[derive(Clone)]
pub(crate) struct Bid {
    pub inode: InodeId,
    pub draft: usize,
    pub link: (TransactionId, Mark),
    /// If it does not get the name: its own side, and the one that it met.
    pub tag: Option<[Mark; 2]>,
    content: Mark,
    is_shifted: bool,
}

impl Crowd {
    pub(crate) fn inodes(&self) -> impl Iterator<Item = InodeId> {
        self.directories.first().copied().into_iter().chain(self.files.iter().map(|bid| bid.inode))
    }
}

impl Bid {
    /// The same wherever and whenever the bid is made, and different for each of a crowd.
    fn identity(&self) -> u64 {
        let marks = [self.link.1, self.content].map(naming::identity);
        plait_model::fingerprint(&(self.inode, self.link.0, marks))
    }
}

impl Resolver<'_> {
    pub(crate) async fn crowd(&self, folder: &Folder, name: &Name) -> Result<Crowd, FsError> {
        let key = Place { parent: folder[0], name: name.clone() };
        if let Some(crowd) = self.crowds.get(&key) {
            return Ok(crowd);
        }
        let (mut directories, mut files) = (Vec::new(), Vec::new());
        for &parent in folder.iter() {
            let place = Place { parent, name: name.clone() };
            for inode in self.registers.claimants(&place).await? {
                if !self.is_directory(inode).await? {
                    files.extend(self.bids(inode, &place).await?);
                } else if let Some(seat) =
                    self.seat(inode).await?.filter(|seat| seat.link.place == place)
                    && self.keeper(inode).await?.is_some()
                {
                    directories.push((rank(seat.link.mark), inode, seat.link.mark));
                }
            }
        }
        directories.sort();
        files.sort_by_key(|bid| (rank(bid.link.1), bid.inode, bid.draft, bid.link.0));
        let heir = self.heir(&files).await?;
        self.award(directories.first().map(|&(.., mark)| mark), heir, &mut files);
        let crowd =
            Crowd { directories: directories.into_iter().map(|(_, id, _)| id).collect(), files };
        self.crowds.insert(key, crowd.clone());
        Ok(crowd)
    }

    async fn bids(&self, inode: InodeId, place: &Place) -> Result<Vec<Bid>, FsError> {
        let mut bids = Vec::new();
        for (index, draft) in self.fate(inode).await?.drafts.iter().enumerate() {
            let first = draft.links.partition_point(|link| link.place < *place);
            bids.extend(draft.links[first..].iter().take_while(|link| link.place == *place).map(
                |link| Bid {
                    inode,
                    draft: index,
                    link: (link.id, link.mark),
                    tag: draft.tag,
                    content: draft.content.mark,
                    is_shifted: link.shifts > 0,
                },
            ));
        }
        Ok(bids)
    }

    /// The file that has taken a name after its side saw all the others tagged. It is no party to
    /// their conflict. Only the split style leaves such a name free.
    async fn heir(&self, bids: &[Bid]) -> Result<Option<InodeId>, FsError> {
        if self.style == MergeStyle::Follow || bids.len() < 3 {
            return Ok(None);
        }
        let (open, mut heirs) = (|| bids.iter().filter(|bid| bid.tag.is_none()), Vec::new());
        for bid in open() {
            let saw_all = |version: &Version| {
                version.links.iter().any(|link| (link.id, link.mark) == bid.link)
                    && open().all(|other| version.saw(other.link.1))
            };
            heirs.extend(self.versions(bid.inode).await?.iter().any(saw_all).then_some(bid.inode));
        }
        Ok(if let [only] = heirs[..] { Some(only) } else { None })
    }

    /// Tags the bids that do not get the name, and drops those that another stands for.
    fn award(&self, directory: Option<Mark>, heir: Option<InodeId>, bids: &mut Vec<Bid>) {
        let mut served = Vec::new();
        bids.retain(|bid| {
            let stands_alone =
                self.style == MergeStyle::Split && bid.tag.is_none() && !bid.is_shifted;
            let is_first = !served.contains(&(bid.inode, bid.draft));
            served.push((bid.inode, bid.draft));
            is_first || stands_alone
        });
        let open: Vec<_> =
            bids.iter().filter(|bid| bid.tag.is_none()).map(|bid| bid.link.1).collect();
        for (index, bid) in bids.iter_mut().filter(|bid| bid.tag.is_none()).enumerate() {
            let rival = match (directory, index, self.style) {
                _ if Fault::SharedName.is_planted() => None,
                (Some(directory), ..) => Some(directory),
                _ if heir == Some(bid.inode) => None,
                (None, 0, MergeStyle::Follow) => None,
                (None, 0, MergeStyle::Split) => open.get(1).copied(),
                (None, ..) => Some(open[0]),
            };
            bid.tag = rival.map(|rival| [bid.link.1, rival]);
        }
    }

    /// A name for a tagged bid that nobody wants, so that a user's file of that name stays too.
    pub(crate) async fn conflict_name(
        &self,
        folder: &Folder,
        wanted: &Name,
        bid: &Bid,
        own: Mark,
        passed_over: &mut Vec<InodeId>,
    ) -> Result<Name, FsError> {
        let (origin, mut salt) = (self.registers.origin(own).await?, 0);
        loop {
            let name = naming::conflict_name(wanted, &origin, bid.identity(), salt)?;
            let crowd = self.crowd(folder, &name).await?;
            if crowd.inodes().next().is_none() {
                return Ok(name);
            }
            passed_over.extend(crowd.inodes());
            salt += 1;
        }
    }
}
