//! The file `site-witness`, by which a site notices that its disks have been put back to an old state.
//!
//! It is not synced, since the worst that can come of losing it is a needless new ID.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};

use plait_geo::Witness;
use plait_model::{Mark, decode, encode};
use plait_runtime::Checksum;

use crate::home::Home;

const FORMAT: u8 = 1;
const RECORD_BYTES: usize = 64;
/// Between the time that a record gives and the time at which the kernel has seen it written.
const SKEW_SECONDS_MAX: u64 = 2;

pub(super) struct WitnessFile(File);

impl WitnessFile {
    pub(super) fn open(home: &Home) -> io::Result<Self> {
        let path = home.path().join("site-witness");
        File::options().read(true).write(true).create(true).truncate(false).open(path).map(Self)
    }
}

impl Witness for WitnessFile {
    fn recall(&self) -> Option<Mark> {
        let mut record = [0; RECORD_BYTES];
        (&self.0).read_exact(&mut record).ok()?;
        let (body, checksum): (bytes::Bytes, u32) =
            decode(record[1..].get(..record[0].into())?).ok()?;
        let (format, last, written): (u8, Mark, i64) = decode(&body).ok()?;
        // No copy of the files can keep this time, though a rollback of their volume does.
        let is_original = self.0.metadata().ok()?.ctime().abs_diff(written) <= SKEW_SECONDS_MAX;
        (format == FORMAT && Checksum::of(&body).0 == checksum && is_original).then_some(last)
    }

    fn note(&self, last: Mark) {
        let body = encode(&(FORMAT, last, jiff::Timestamp::now().as_second()));
        let checked = encode(&(&body, Checksum::of(&body).0));
        let mut record = [&[checked.len() as u8], &checked[..]].concat();
        record.resize(RECORD_BYTES, 0);
        // An older record would vouch for an older state.
        if self.0.write_all_at(&record, 0).is_err() {
            drop(self.0.set_len(0));
        }
    }
}
