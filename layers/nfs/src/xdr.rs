//! XDR (RFC 4506): big-endian words of four bytes, and runs of bytes that are padded to those.

use bytes::{Buf, Bytes};

/// The input has ended early, or has a value that its type lacks.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Garbage;

/// What is left of a record. It has two parts, so that the data of a large write is not copied.
#[derive(Default)]
pub(crate) struct Decoder {
    pub head: Bytes,
    pub tail: Bytes,
}

pub(crate) trait Decode: Sized {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage>;
}

impl Decoder {
    pub(crate) fn of(head: Bytes) -> Self {
        Self { head, tail: Bytes::new() }
    }

    pub(crate) fn remaining(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    pub(crate) fn next<T: Decode>(&mut self) -> Result<T, Garbage> {
        T::decode(self)
    }

    pub(crate) fn opaque(&mut self, bytes_max: usize) -> Result<Bytes, Garbage> {
        let length = self.next::<u32>()? as usize;
        if length > bytes_max {
            return Err(Garbage);
        }
        self.gather(length.next_multiple_of(4))?;
        Ok(self.head.split_to(length.next_multiple_of(4)).slice(..length))
    }

    /// Has the head start with the next `count` bytes.
    pub(crate) fn gather(&mut self, count: usize) -> Result<&[u8], Garbage> {
        if count > self.remaining() {
            return Err(Garbage);
        } else if count > self.head.len() {
            let tail = std::mem::take(&mut self.tail);
            self.head =
                if self.head.is_empty() { tail } else { [&self.head[..], &tail].concat().into() };
        }
        Ok(&self.head[..count])
    }
}

impl Decode for u32 {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        input.gather(4)?;
        Ok(input.head.get_u32())
    }
}

impl Decode for u64 {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        input.gather(8)?;
        Ok(input.head.get_u64())
    }
}

impl<T: Decode> Decode for Option<T> {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        match input.next::<u32>()? {
            0 => Ok(None),
            1 => input.next().map(Some),
            _ => Err(Garbage),
        }
    }
}

pub(crate) trait Encode {
    fn encode(&self, out: &mut Vec<u8>);
}

/// Bytes, after their length.
pub(crate) struct Opaque<'a>(pub &'a [u8]);

/// Items that each say whether another follows.
pub(crate) struct Chain<T>(pub Vec<T>);

pub(crate) fn encode(value: impl Encode) -> Vec<u8> {
    let mut out = Vec::with_capacity(320);
    value.encode(&mut out);
    out
}

pub(crate) fn padding(length: usize) -> &'static [u8] {
    &[0; 3][..length.wrapping_neg() % 4]
}

impl Encode for u32 {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_be_bytes());
    }
}

impl Encode for u64 {
    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_be_bytes());
    }
}

impl Encode for bool {
    fn encode(&self, out: &mut Vec<u8>) {
        u32::from(*self).encode(out);
    }
}

impl Encode for Opaque<'_> {
    fn encode(&self, out: &mut Vec<u8>) {
        (self.0.len() as u32).encode(out);
        out.extend_from_slice(self.0);
        out.extend_from_slice(padding(self.0.len()));
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        self.is_some().encode(out);
        self.iter().for_each(|value| value.encode(out));
    }
}

impl<T: Encode> Encode for Chain<T> {
    fn encode(&self, out: &mut Vec<u8>) {
        for item in &self.0 {
            true.encode(out);
            item.encode(out);
        }
        false.encode(out);
    }
}

impl<T: Encode, const N: usize> Encode for [T; N] {
    fn encode(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|item| item.encode(out));
    }
}

/// A tuple stands for a structure.
macro_rules! structure {
    ($($field:ident: $kind:ident),*) => {
        impl<$($kind: Encode),*> Encode for ($($kind,)*) {
            fn encode(&self, out: &mut Vec<u8>) {
                let ($($field,)*) = self;
                $($field.encode(out);)*
            }
        }
    };
}

structure!(a: A, b: B);
structure!(a: A, b: B, c: C);
structure!(a: A, b: B, c: C, d: D);
structure!(a: A, b: B, c: C, d: D, e: E);
