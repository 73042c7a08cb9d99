//! A page of keys and values, kept in memory much as it is on disk.
//!
//! Each entry is `key length: u16, value length: u16, key, value`, little-endian, in key order.

use super::page::{CAPACITY, split_u16};

const ENTRY_HEADER_BYTES: usize = 4;
/// Two entries always fit a page, so an overfull page always splits in two.
pub(crate) const KEY_AND_VALUE_BYTES_MAX: usize = CAPACITY / 2 - ENTRY_HEADER_BYTES;

#[derive(Clone, Default)]
pub(crate) struct Leaf {
    bytes: Vec<u8>,
    /// Where each entry starts.
    offsets: Vec<u16>,
}

impl Leaf {
    pub(super) fn decode(count: usize, body: &[u8]) -> Option<Self> {
        let (mut offsets, mut rest, mut last) =
            (Vec::with_capacity(count.min(CAPACITY)), body, None);
        for _ in 0..count {
            offsets.push((body.len() - rest.len()) as u16);
            let (key, value);
            (key, value, rest) = parse(rest)?;
            if last.replace(key).is_some_and(|last| last >= key)
                || key.len() + value.len() > KEY_AND_VALUE_BYTES_MAX
            {
                return None;
            }
        }
        Some(Self { bytes: body[..body.len() - rest.len()].to_vec(), offsets })
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn len(&self) -> usize {
        self.offsets.len()
    }

    pub(super) fn entry(&self, index: usize) -> (&[u8], &[u8]) {
        self.entry_at(self.offsets[index])
    }

    fn entry_at(&self, offset: u16) -> (&[u8], &[u8]) {
        let (key, value, _) =
            parse(&self.bytes[offset.into()..]).expect("offsets point at entries");
        (key, value)
    }

    /// The index of `key`, or where it would go.
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        self.offsets.binary_search_by(|&offset| self.entry_at(offset).0.cmp(key))
    }

    fn offset(&self, index: usize) -> usize {
        self.offsets.get(index).map_or(self.bytes.len(), |&offset| offset.into())
    }

    /// Sets or removes `key`, which may leave the page overfull. True if `key` is now the last.
    pub(super) fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> bool {
        let (index, removed) = self.search(key).map_or_else(|index| (index, 0), |index| (index, 1));
        let (start, old_end, old_len) =
            (self.offset(index), self.offset(index + removed), self.bytes.len());
        let new_end = start + value.map_or(0, |value| ENTRY_HEADER_BYTES + key.len() + value.len());
        let new_len = old_len - old_end + new_end;
        if new_len > self.bytes.capacity() {
            self.bytes.reserve_exact(new_len.max(CAPACITY) - old_len);
        }
        self.bytes.resize(new_len.max(old_len), 0);
        self.bytes.copy_within(old_end..old_len, new_end);
        self.bytes.truncate(new_len);
        for offset in &mut self.offsets[index + removed..] {
            *offset = (usize::from(*offset) - old_end + new_end) as u16;
        }
        self.offsets.splice(index..index + removed, value.map(|_| start as u16));
        let Some(value) = value else { return false };
        assert!(key.len() + value.len() <= KEY_AND_VALUE_BYTES_MAX);
        let mut at = start;
        for part in
            [&(key.len() as u16).to_le_bytes(), &(value.len() as u16).to_le_bytes(), key, value]
        {
            self.bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        index + 1 == self.len()
    }

    /// Moves the upper entries to a new page, and returns it with a key that separates the two.
    /// When keys come in rising order this page is left nearly full.
    pub(super) fn split(&mut self, appending: bool) -> (Box<[u8]>, Self) {
        let total = self.bytes.len();
        let target = if appending { CAPACITY * 9 / 10 } else { total / 2 };
        let index = (1..self.len())
            .filter(|&index| self.offset(index).max(total - self.offset(index)) <= CAPACITY)
            .min_by_key(|&index| self.offset(index).abs_diff(target))
            .expect("no entry takes more than half a page");
        let (last, first) = (self.entry(index - 1).0, self.entry(index).0);
        let common = last.iter().zip(first).take_while(|(a, b)| a == b).count();
        let separator = first[..=common].into();
        let cut = self.offsets[index];
        let offsets = self.offsets.drain(index..).map(|offset| offset - cut).collect();
        let upper = Self { bytes: self.bytes.split_off(cut.into()), offsets };
        self.bytes.shrink_to(CAPACITY);
        (separator, upper)
    }

    pub(super) fn append(&mut self, upper: &Self) {
        let shift = self.bytes.len() as u16;
        self.offsets.extend(upper.offsets.iter().map(|offset| offset + shift));
        self.bytes.reserve_exact(upper.bytes.len());
        self.bytes.extend_from_slice(&upper.bytes);
    }
}

/// An entry's key and value, and what follows it.
fn parse(bytes: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (key_bytes, rest) = split_u16(bytes)?;
    let (value_bytes, rest) = split_u16(rest)?;
    let (key, rest) = rest.split_at_checked(key_bytes)?;
    let (value, rest) = rest.split_at_checked(value_bytes)?;
    Some((key, value, rest))
}
