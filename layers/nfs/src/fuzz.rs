//! The decoders that clients can reach, for a fuzzer.

use std::cell::RefCell;
use std::net::Ipv4Addr;

use bytes::Bytes;
use plait_netproto::fuzz::Recording;

use crate::records::{RECORD_BYTES_MAX, RecordReader};
use crate::rpc::{self, Rejection, Request, Results};
use crate::xdr::Decoder;

/// Takes `bytes` as a stream, and as one record. Neither may panic or outgrow its bounds.
pub fn calls(bytes: &[u8]) {
    for record in records(bytes) {
        assert!(record.remaining() <= RECORD_BYTES_MAX.min(bytes.len()));
        check(record);
    }
    // Where a record is split must make no difference.
    let (head, tail) = bytes.split_at(bytes.len() / 2);
    let [whole, head, tail] = [bytes, head, tail].map(Bytes::copy_from_slice);
    assert_eq!(check(Decoder::of(whole)), check(Decoder { head, tail }));
}

/// `None` for what closes the connection.
fn check(record: Decoder) -> Option<Result<(), Rejection>> {
    let (xid, request) = rpc::decode(record, Ipv4Addr::LOCALHOST.into()).ok()?;
    if let Ok(Request { call, digest, .. }) = &request {
        assert!(call.reply_bytes() <= 4 * RECORD_BYTES_MAX);
        assert_eq!(digest.is_some(), call.changes_something());
    }
    let verdict = request.map(drop);
    let reply = rpc::reply(xid, verdict.map(|()| Results::default())).concat();
    assert_eq!(records(&reply).len(), 1);
    Some(verdict)
}

fn records(bytes: &[u8]) -> Vec<Decoder> {
    let stream = Recording(RefCell::new(bytes));
    let (mut reader, mut records) = (RecordReader::new(&stream), Vec::new());
    futures_lite::future::block_on(async {
        while let Ok(mark) = reader.mark().await
            && let Ok(record) = reader.record(mark).await
        {
            records.push(record);
        }
    });
    records
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::records::LAST;

    #[test]
    fn every_procedure_survives_random_arguments() {
        let (mut random, mut decoded) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for _ in 0..50_000 {
            let procedure = random.u32(0..23);
            let mut words = vec![7, 0, 2, 100_003, 3, procedure, 0, 0, 0, 0];
            let word = |_| [0, 0, 0, 0, 1, 2, random.u32(..9), random.u32(..)][random.usize(..8)];
            words.extend((0..24).map(word));
            words.truncate(random.usize(..60));
            let bytes: Vec<_> = words.into_iter().flat_map(u32::to_be_bytes).collect();
            calls(&bytes);
            decoded.extend((check(Decoder::of(bytes.into())) == Some(Ok(()))).then_some(procedure));
        }
        assert!(decoded.into_iter().eq(0..22));
    }

    #[test]
    fn fragments_add_up_to_their_record_within_the_limits() {
        let mut random = fastrand::Rng::with_seed(2);
        let rows = [
            (0, 1, true),
            (100, 7, true),
            (70_001, 70_001, true),
            (70_001, 20_000, true),
            (RECORD_BYTES_MAX, RECORD_BYTES_MAX, true),
            (RECORD_BYTES_MAX + 1, RECORD_BYTES_MAX + 1, false),
            (RECORD_BYTES_MAX + 1, 65_536, false),
            (2000, 1, false),
        ];
        for (length, fragment_bytes, is_taken) in rows {
            let (record, mut stream) =
                (Vec::from_iter((0..length).map(|_| random.u8(..))), Vec::new());
            for start in (0..length.max(1)).step_by(fragment_bytes) {
                let end = length.min(start + fragment_bytes);
                let last = if end == length { LAST } else { 0 };
                stream.extend((last | (end - start) as u32).to_be_bytes());
                stream.extend(&record[start..end]);
            }
            let read = records(&stream.repeat(2)).into_iter();
            let read: Vec<_> = read.map(|it| [it.head, it.tail].concat()).collect();
            assert!(
                read == vec![record; 2 * usize::from(is_taken)],
                "{length} by {fragment_bytes}"
            );
        }
    }
}
