use plait_model::{DeviceNumber, Name, NewKind, Owner, SnapshotId, Timestamp, TreeId};
use sha2::{Digest, Sha256};

use crate::{Damage, Decoder, Encoder, Handle, Heading, Record, Spot, Traits};

/// One of each kind.
fn records() -> Vec<Record> {
    let time = Timestamp { seconds: -5, nanos: 6 };
    let id = |tree| SnapshotId { cluster: [1; 16], tree: TreeId(tree), created: time };
    let (file, spot) = (Handle(300), Spot(Handle::ROOT, Name::new(b"\xff").unwrap()));
    let (name, base) = ("new".parse().unwrap(), Some((id(2), "old".parse().unwrap())));
    let (owner, xattrs) = (Owner { user: 1, group: 2 }, [("user.a".into(), "b".into())].into());
    let kinds = [
        NewKind::File,
        NewKind::Directory,
        NewKind::Symlink("target".into()),
        NewKind::Fifo,
        NewKind::Socket,
        NewKind::CharDevice(DeviceNumber(3)),
        NewKind::BlockDevice(DeviceNumber(4)),
    ];
    let mut all = vec![
        Record::Heading(Heading { snapshot: id(3), name, base }),
        Record::Find(file, spot.clone()),
        Record::Drop(spot.clone()),
        Record::Link(file, spot.clone()),
        Record::Size(file, 1 << 40),
        Record::Data(file, 4096, "data".into()),
        Record::Hole(file, 0..4096),
        Record::Traits(
            file,
            Traits { mode: 0o4755.into(), owner, accessed: time, modified: time, xattrs },
        ),
    ];
    all.extend(kinds.map(|kind| Record::Make(file, spot.clone(), kind)));
    all
}

fn written(records: &[Record]) -> Vec<u8> {
    let mut encoder = Encoder::default();
    records.iter().for_each(|record| encoder.push(record));
    encoder.finish().to_vec()
}

fn read(archive: &[u8], step: usize) -> Result<Vec<Record>, Damage> {
    let (mut decoder, mut records) = (Decoder::default(), Vec::new());
    for piece in archive.chunks(step) {
        decoder.feed(piece);
        while let Some(record) = decoder.next_record()? {
            records.push(record);
        }
    }
    decoder.finish().map(|()| records)
}

#[test]
fn an_archive_reads_back_in_pieces_of_any_size() {
    for step in [1, 7, 4096] {
        assert_eq!(read(&written(&records()), step), Ok(records()));
    }
}

/// Records are made of the model's types, so a change to those could change the format unnoticed.
#[test]
fn the_format_stays_as_it_is() {
    assert_eq!(hex::encode(&Sha256::digest(written(&records()))[..8]), "76cedc70a930058e");
}

#[test]
fn every_flipped_bit_and_every_cut_is_refused() {
    let archive = written(&records());
    for at in 0..archive.len() {
        assert!(read(&archive[..at], 512).is_err(), "cut at {at}");
        for bit in 0..8 {
            let mut damaged = archive.clone();
            damaged[at] ^= 1 << bit;
            assert!(read(&damaged, 4096).is_err(), "bit {bit} of byte {at}");
        }
    }
    assert_eq!(read(&archive.repeat(2), 4096), Err(Damage::Trailing(4096)));
}

#[test]
fn a_record_out_of_its_place_is_refused_though_its_checksum_holds() {
    let all = records();
    for wrong in
        [&all[1..], &[all[0].clone(), all[0].clone()], &[all[0].clone(), Record::End([0; 32])]]
    {
        assert!(matches!(read(&written(wrong), 4096), Err(Damage::Garbled(_))));
    }
}
