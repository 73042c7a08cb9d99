//! Records that may be too long for one value. Each part's number follows the record's key, and
//! the first part starts with how many there are.

use std::marker::PhantomData;

use bytes::Bytes;
use plait_model::{FsError, decode};
use plait_netproto::node::Scanned;
use plait_versions::Pages;
use serde::de::DeserializeOwned;

const PART_BYTES: usize = 1400;
const COUNT_BYTES: usize = size_of::<u32>();

pub fn key(record: &[u8], part: u64) -> Bytes {
    [record, &part.to_be_bytes()].concat().into()
}

pub fn count(record: &[u8]) -> usize {
    (COUNT_BYTES + record.len()).div_ceil(PART_BYTES)
}

pub fn split(record: &[u8]) -> Vec<Bytes> {
    let all = Bytes::from([&(count(record) as u32).to_be_bytes(), record].concat());
    all.chunks(PART_BYTES).map(|part| all.slice_ref(part)).collect()
}

/// The values that put `new` in the place of a record of `old_parts`.
pub fn replace(record: &[u8], old_parts: usize, new: Option<&[u8]>) -> Vec<(Bytes, Option<Bytes>)> {
    let mut parts = new.map(split).unwrap_or_default().into_iter();
    (0..old_parts.max(parts.len()) as u64)
        .map(|number| (key(record, number), parts.next()))
        .collect()
}

fn torn() -> FsError {
    FsError::Io("a record of the replicator's lacks a part".into())
}

fn open(first: &Bytes) -> Result<(u64, Vec<u8>), FsError> {
    let (count, rest) = first.split_first_chunk().ok_or_else(torn)?;
    Ok((u32::from_be_bytes(*count).into(), rest.to_vec()))
}

/// `part` fetches those after the first.
pub async fn gather<T: DeserializeOwned>(
    first: Option<Bytes>,
    part: &impl AsyncFn(u64) -> Result<Option<Bytes>, FsError>,
) -> Result<Option<T>, FsError> {
    let Some((count, mut record)) = first.as_ref().map(open).transpose()? else { return Ok(None) };
    for number in 1..count {
        record.extend_from_slice(&Box::pin(part(number)).await?.ok_or_else(torn)?);
    }
    decode(&record).map(Some)
}

/// A range of long records, a page at a time.
pub struct Scan<T> {
    pages: Pages,
    /// The record that the last page has ended in: its key, how many parts it lacks, and the others.
    open: Option<(Bytes, u64, Vec<u8>)>,
    records: PhantomData<T>,
}

impl<T: DeserializeOwned> Scan<T> {
    pub(crate) fn new(pages: Pages) -> Self {
        Self { pages, open: None, records: PhantomData }
    }

    /// It ends with a whole record, so the records may change between two calls. It may be empty.
    pub async fn next(&mut self) -> Result<Option<Vec<(Bytes, T)>>, FsError> {
        let mut records = Vec::new();
        while let Some(page) = self.pages.next().await? {
            self.take_in(page, &mut records)?;
            if self.open.is_none() {
                return Ok(Some(records));
            }
        }
        if self.open.is_some() { Err(torn()) } else { Ok(None) }
    }

    fn take_in(&mut self, page: Scanned, records: &mut Vec<(Bytes, T)>) -> Result<(), FsError> {
        for (key, value) in page {
            let (own, part) = key.split_last_chunk::<8>().ok_or_else(torn)?;
            match &mut self.open {
                Some((key, lacking, record)) if key[..] == *own => {
                    record.extend_from_slice(&value);
                    *lacking -= 1;
                }
                Some(_) => return Err(torn()),
                // It is left over from a longer record.
                None if *part != [0; 8] => {}
                None => {
                    let (count, record) = open(&value)?;
                    self.open = Some((key.slice_ref(own), count.saturating_sub(1), record));
                }
            }
            if let Some((key, _, record)) = self.open.take_if(|(_, lacking, _)| *lacking == 0) {
                records.push((key, decode(&record)?));
            }
        }
        Ok(())
    }
}
