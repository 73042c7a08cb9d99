//! Attributes and times as NFSv3 spells them.

use plait_model::{AttributeChanges, Attributes, Kind, Mode, SetTime, Timestamp};

use crate::xdr::{Decode, Decoder, Encode, Garbage};

/// Of one read, write or page of a listing.
pub(crate) const TRANSFER_BYTES_MAX: u32 = 1 << 20;

/// `fattr3`.
#[derive(Clone, Copy)]
pub(crate) struct Described {
    pub attributes: Attributes,
    pub file_system: u64,
}

/// `wcc_data`: by this a client tells whether its own call is all that has changed an inode.
#[derive(Clone, Copy)]
pub(crate) struct Consistency {
    pub before: Option<Attributes>,
    pub after: Option<Described>,
}

impl Encode for Described {
    fn encode(&self, out: &mut Vec<u8>) {
        let Attributes { id, kind, mode, owner, links, size, allocated_bytes, device, .. } =
            self.attributes;
        let kind: u32 = match kind {
            Kind::File => 1,
            Kind::Directory => 2,
            Kind::BlockDevice => 3,
            Kind::CharDevice => 4,
            Kind::Symlink => 5,
            Kind::Socket => 6,
            Kind::Fifo => 7,
        };
        [kind, mode.bits(), links, owner.user, owner.group].encode(out);
        (size, allocated_bytes, device.major(), device.minor()).encode(out);
        let Attributes { accessed, modified, changed, .. } = self.attributes;
        (self.file_system, id.0, [accessed, modified, changed]).encode(out);
    }
}

impl Encode for Consistency {
    fn encode(&self, out: &mut Vec<u8>) {
        self.before.map(|before| (before.size, before.modified, before.changed)).encode(out);
        self.after.encode(out);
    }
}

/// The nearest time that NFSv3 can express, which is from 1970 to 2106.
pub(crate) fn expressible(time: Timestamp) -> Timestamp {
    Timestamp { seconds: time.seconds.clamp(0, u32::MAX.into()), ..time }
}

impl Encode for Timestamp {
    fn encode(&self, out: &mut Vec<u8>) {
        (expressible(*self).seconds as u32, self.nanos).encode(out);
    }
}

impl Decode for Timestamp {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        Ok(Self { seconds: input.next::<u32>()?.into(), nanos: input.next()? })
    }
}

/// `sattr3`.
impl Decode for AttributeChanges {
    fn decode(input: &mut Decoder) -> Result<Self, Garbage> {
        let time = |input: &mut Decoder| match input.next::<u32>()? {
            0 => Ok(None),
            1 => Ok(Some(SetTime::Now)),
            2 => Ok(Some(SetTime::To(input.next()?))),
            _ => Err(Garbage),
        };
        // As for `chown`, an ID of -1 asks for no change.
        let id = |input: &mut Decoder| Ok(input.next::<Option<u32>>()?.filter(|&id| id < u32::MAX));
        Ok(Self {
            mode: input.next::<Option<u32>>()?.map(Mode::from),
            user: id(input)?,
            group: id(input)?,
            size: input.next()?,
            accessed: time(input)?,
            modified: time(input)?,
        })
    }
}
