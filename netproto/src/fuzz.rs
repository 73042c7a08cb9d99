//! Feeds arbitrary bytes to the frame decoder, for the property tests and the fuzzer alike.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_lite::future::block_on;
use plait_runtime::{Buffer, Pending, Stream};

use crate::Message;
use crate::frame::{self, FrameReader, RequestId};
use crate::node::{Catalog, Reply, Request};

/// Decodes `bytes` as a stream of frames, and as the contents of a frame whose header is sound.
///
/// # Panics
///
/// If the decoder does, or if it accepts a message that does not survive being sent on.
pub fn frames(bytes: &[u8]) {
    let (&payload_bytes, contents) = bytes.split_first().unwrap_or((&0, &[]));
    let (body, payload) = contents.split_at(contents.len().saturating_sub(payload_bytes.into()));
    let sealed = [&frame::header_for(RequestId(1), body, payload)[..], contents].concat();
    for stream in [bytes, &sealed] {
        for request in decode_all::<Request>(stream) {
            let _ = request.call.check_limits();
            check_round_trip(request);
        }
        decode_all::<Reply>(stream).into_iter().for_each(check_round_trip);
        decode_all::<Catalog>(stream).into_iter().for_each(check_round_trip);
    }
}

fn check_round_trip<M: Message>(message: M) {
    let sent = encoded(message);
    let again: Vec<_> = decode_all::<M>(&sent).into_iter().map(encoded).collect();
    assert_eq!(again, [sent]);
}

pub(crate) fn encoded(message: impl Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    let payload = frame::encode(RequestId(1), message, &mut bytes);
    bytes.extend(payload);
    bytes
}

/// The messages up to the first error.
pub(crate) fn decode_all<M: Message>(bytes: &[u8]) -> Vec<M> {
    let stream = Recording(RefCell::new(bytes));
    let mut reader = FrameReader::new(&stream);
    std::iter::from_fn(|| Some(block_on(reader.next()).ok()?.message)).collect()
}

/// Plays bytes back in pieces of uneven size.
pub struct Recording<'a>(pub RefCell<&'a [u8]>);

impl Stream for Recording<'_> {
    fn receive(
        &self,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        let rest = *self.0.borrow();
        let (piece, rest) = rest.split_at(range.len().min(rest.len()).min(1 + rest.len() % 97));
        buffer[range.start..][..piece.len()].copy_from_slice(piece);
        self.0.replace(rest);
        Box::pin(std::future::ready(Ok((buffer, piece.len()))))
    }

    fn send(&self, _: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        Box::pin(std::future::ready(Err(io::ErrorKind::Unsupported.into())))
    }

    fn shut_down(&self) {}

    fn is_local(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::node::{Call, Epoch, Generation, GroupId, ObjectId, Stability};

    fn write(offset: u64, data: Vec<u8>) -> Request {
        let (object, generation, stability) = (ObjectId([7; 32]), Generation(1), Stability::Stable);
        let call = Call::Write {
            stamp: Default::default(),
            object,
            offset,
            generation,
            stability,
            condition: None,
            data: data.into(),
        };
        Request::new(GroupId(1), Epoch(1), call)
    }

    fn writes() -> impl Strategy<Value = Vec<Vec<u8>>> {
        let one = (any::<u64>(), prop::collection::vec(any::<u8>(), 0..200));
        prop::collection::vec(one.prop_map(|(offset, data)| encoded(write(offset, data))), 1..5)
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(2000) })]

        #[test]
        fn whatever_decodes_can_be_sent_on(
            bytes in prop::collection::vec(prop_oneof![3 => 0u8..4, 2 => 0u8..14, 1 => any::<u8>()], 0..12),
        ) {
            frames(&bytes);
        }

        #[test]
        fn a_cut_or_damaged_stream_yields_just_the_frames_before_that(
            sent in writes(), place: prop::sample::Index, flip: u8,
        ) {
            let mut stream = sent.concat();
            let place = place.index(stream.len());
            match flip {
                0..128 => stream.truncate(place),
                _ => stream[place] ^= flip.rotate_left(place as u32),
            }
            let whole = (0..sent.len()).take_while(|&last| sent[..=last].concat().len() <= place);
            let received: Vec<_> = decode_all::<Request>(&stream).into_iter().map(encoded).collect();
            prop_assert_eq!(&received[..], &sent[..whole.count()]);
        }
    }
}
