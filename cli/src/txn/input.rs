//! Gives each run of a command the same standard input.
//!
//! A file is rewound. A pipe or a socket is passed on a page at a time, and a page is taken from it,
//! and kept, only once the command has read that. So what the command leaves unread is still there
//! for the next program, as it would be with no transaction.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::process::Stdio;
use std::thread::JoinHandle;

use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, tee};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv};

use crate::home::Home;

const PAGE_BYTES: usize = 4096;
/// A command that has read more is not run again.
const KEPT_BYTES_MAX: u64 = 1 << 30;

pub(super) enum Input {
    /// A terminal or a device, or that of a command which runs just once.
    Passed,
    /// With where the first run found it.
    Rewound(File, u64),
    /// `None` while a feeder has it.
    Kept(Option<Spool>),
}

pub(super) struct Spool {
    source: File,
    /// For looking into a pipe. A socket needs none.
    window: Option<(PipeReader, PipeWriter)>,
    /// `None` once it could not take all that has been read.
    kept: Option<File>,
    taken_bytes: u64,
}

/// The thread that feeds one run, until the pipe here is closed.
pub(super) struct Feeder(PipeWriter, JoinHandle<io::Result<Spool>>);

impl Input {
    pub(super) fn new(home: &Home, may_repeat: bool) -> io::Result<Self> {
        let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let kind = source.metadata()?.file_type();
        Ok(if may_repeat && (kind.is_file() || kind.is_block_device()) {
            let start = source.stream_position()?;
            Self::Rewound(source, start)
        } else if may_repeat && (kind.is_fifo() || kind.is_socket()) {
            let window = kind.is_fifo().then(io::pipe).transpose()?;
            let kept = tempfile::tempfile_in(home.run_folder()).ok();
            Self::Kept(Some(Spool { source, window, kept, taken_bytes: 0 }))
        } else {
            Self::Passed
        })
    }

    pub(super) fn can_repeat(&self) -> bool {
        !matches!(self, Self::Kept(Some(Spool { kept: None, taken_bytes: 1.., .. })))
    }

    /// For one run.
    pub(super) fn rewind(&mut self) -> io::Result<(Stdio, Option<Feeder>)> {
        match self {
            Self::Passed => {}
            Self::Rewound(file, start) => drop(file.seek(SeekFrom::Start(*start))?),
            Self::Kept(spool) => {
                let mut spool = spool.take().ok_or(io::ErrorKind::BrokenPipe)?;
                let ((reader, writer), (stopped, stop)) = (io::pipe()?, io::pipe()?);
                // With room for just one write, it is writable only when all has been read.
                fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PAGE_BYTES as i32))?;
                let stdin = reader.try_clone()?.into();
                let feed = move || spool.feed((reader, writer), &stopped).map(|()| spool);
                return Ok((stdin, Some(Feeder(stop, std::thread::Builder::new().spawn(feed)?))));
            }
        }
        Ok((Stdio::inherit(), None))
    }

    /// After a run. If this fails, the command may have taken an early end for the real one.
    pub(super) fn take_back(&mut self, feeder: Option<Feeder>) -> io::Result<()> {
        if let Some(Feeder(stop, thread)) = feeder {
            drop(stop);
            let spool = thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            *self = Self::Kept(Some(spool));
        }
        Ok(())
    }
}

impl Spool {
    fn feed(
        &mut self,
        (mut reader, mut writer): (PipeReader, PipeWriter),
        stopped: &PipeReader,
    ) -> io::Result<()> {
        let (mut page, mut fed_bytes) = ([0; PAGE_BYTES], 0);
        loop {
            let length = match &self.kept {
                Some(kept) if fed_bytes < self.taken_bytes => kept.read_at(&mut page, fed_bytes)?,
                _ if wait(self.source.as_fd(), PollFlags::POLLIN, stopped)? => {
                    self.peek(&mut page)?
                }
                _ => 0,
            };
            if length == 0 {
                return Ok(());
            }
            writer.write_all(&page[..length])?;
            if !wait(writer.as_fd(), PollFlags::POLLOUT, stopped)? {
                drop(writer);
                let unread = reader.read(&mut page)?;
                return self.take_up_to(fed_bytes + (length - unread) as u64);
            }
            fed_bytes += length as u64;
            self.take_up_to(fed_bytes)?;
        }
    }

    fn peek(&mut self, page: &mut [u8]) -> io::Result<usize> {
        let Some((reader, writer)) = &mut self.window else {
            return Ok(recv(self.source.as_raw_fd(), page, MsgFlags::MSG_PEEK)?);
        };
        let length = tee(&self.source, writer, page.len(), SpliceFFlags::empty())?;
        reader.read_exact(&mut page[..length]).map(|()| length)
    }

    fn take_up_to(&mut self, end: u64) -> io::Result<()> {
        let page = &mut [0; PAGE_BYTES][..end.saturating_sub(self.taken_bytes) as usize];
        self.source.read_exact(page)?;
        let at = self.taken_bytes;
        self.taken_bytes = at.max(end);
        self.kept.take_if(|kept| end > KEPT_BYTES_MAX || kept.write_all_at(page, at).is_err());
        Ok(())
    }
}

/// False if the feeder is to stop.
fn wait(ready: BorrowedFd<'_>, events: PollFlags, stopped: &PipeReader) -> io::Result<bool> {
    let mut both = [PollFd::new(ready, events), PollFd::new(stopped.as_fd(), PollFlags::POLLIN)];
    loop {
        match poll(&mut both, PollTimeout::NONE) {
            Err(nix::Error::EINTR) => {}
            outcome => return Ok(outcome.map(|_| both[1].any() == Some(false))?),
        }
    }
}
