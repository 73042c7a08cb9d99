//! ONC RPC (RFC 5531): who calls which procedure, and the envelope of the reply.

use std::hash::Hash;
use std::net::IpAddr;

use bytes::Bytes;
use plait_model::{CallDigest, Credentials};
use plait_runtime::Checksum;
use siphasher::sip128::{Hasher128, SipHasher13};

use crate::calls::{Call, Operation};
use crate::records::LAST;
use crate::xdr::{self, Decoder, Encode, Garbage};

pub(crate) const AUTH_SYS: u32 = 1;
const AUTH_NONE: u32 = 0;
const AUTH_BYTES_MAX: usize = 400;
const MACHINE_BYTES_MAX: usize = 255;
const GROUPS_MAX: u32 = 16;
const VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const TRAILING_BYTES_MAX: usize = 256;

/// The caller's number for a call. It stays the same when the call is sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Xid(u32);

pub(crate) struct Request {
    /// `None` for AUTH_NONE.
    pub credentials: Option<Credentials>,
    /// Of a call that changes something: it is the same at every gateway.
    pub digest: Option<CallDigest>,
    pub call: Call,
}

/// Why a call has not been run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    RpcVersion,
    Credentials,
    Program,
    /// With the one that is served.
    ProgramVersion(u32),
    Procedure,
    Arguments,
}

impl From<Garbage> for Rejection {
    fn from(_: Garbage) -> Self {
        Self::Arguments
    }
}

/// What a procedure returns.
#[derive(Clone, Default)]
pub(crate) struct Results {
    pub fields: Vec<u8>,
    /// Follows them, without being copied.
    pub data: Bytes,
}

impl Results {
    pub(crate) fn of(fields: impl Encode) -> Self {
        Self { fields: xdr::encode(fields), data: Bytes::new() }
    }
}

/// Fails if the record is not even a call, and so cannot be answered.
pub(crate) fn decode(
    mut input: Decoder,
    from: IpAddr,
) -> Result<(Xid, Result<Request, Rejection>), Garbage> {
    let xid = Xid(input.next()?);
    if input.next::<u32>()? != CALL {
        return Err(Garbage);
    } else if input.next::<u32>()? != VERSION {
        return Ok((xid, Err(Rejection::RpcVersion)));
    }
    let address: [u32; 3] = [input.next()?, input.next()?, input.next()?];
    let mut request = || {
        let (machine, credentials) = caller(&mut input).map_err(|_| Rejection::Credentials)?;
        let (length, arguments) = (input.remaining(), input.head.clone());
        let call = Call::decode(address, &mut input)?;
        // The arguments would keep all that in memory.
        if input.remaining() > TRAILING_BYTES_MAX {
            return Err(Rejection::Arguments);
        }
        let digest = call.changes_something().then(|| {
            let mut hasher = SipHasher13::new();
            (from, machine, &credentials, xid, address, length).hash(&mut hasher);
            match &call {
                Call::Nfs(handle, Operation::Write { offset, is_stable, data }) => {
                    (handle, offset, is_stable, Checksum::of(data)).hash(&mut hasher)
                }
                _ => arguments.hash(&mut hasher),
            }
            CallDigest(hasher.finish128().as_bytes())
        });
        Ok(Request { credentials, digest, call })
    };
    Ok((xid, request()))
}

/// The name of the caller's machine, and its user.
fn caller(input: &mut Decoder) -> Result<(Bytes, Option<Credentials>), Garbage> {
    let (flavor, mut body) = (input.next::<u32>()?, Decoder::of(input.opaque(AUTH_BYTES_MAX)?));
    let _verifier = (input.next::<u32>()?, input.opaque(AUTH_BYTES_MAX)?);
    match flavor {
        AUTH_NONE => Ok((Bytes::new(), None)),
        AUTH_SYS => {
            let (_stamp, machine) = (body.next::<u32>()?, body.opaque(MACHINE_BYTES_MAX)?);
            let (user, group, count @ 0..=GROUPS_MAX) = (body.next()?, body.next()?, body.next()?)
            else {
                return Err(Garbage);
            };
            let further_groups = (0..count).map(|_| body.next()).collect::<Result<_, _>>()?;
            Ok((machine, Some(Credentials { user, group, further_groups })))
        }
        _ => Err(Garbage),
    }
}

/// The parts of a whole record.
pub(crate) fn reply(xid: Xid, outcome: Result<Results, Rejection>) -> [Bytes; 3] {
    const ACCEPTED: u32 = 0;
    const DENIED: u32 = 1;
    let verdict: &[u32] = match outcome {
        Ok(_) => &[ACCEPTED, AUTH_NONE, 0, 0],
        Err(Rejection::Program) => &[ACCEPTED, AUTH_NONE, 0, 1],
        Err(Rejection::ProgramVersion(only)) => &[ACCEPTED, AUTH_NONE, 0, 2, only, only],
        Err(Rejection::Procedure) => &[ACCEPTED, AUTH_NONE, 0, 3],
        Err(Rejection::Arguments) => &[ACCEPTED, AUTH_NONE, 0, 4],
        Err(Rejection::RpcVersion) => &[DENIED, 0, VERSION, VERSION],
        Err(Rejection::Credentials) => &[DENIED, 1, 1],
    };
    let Results { fields, data } = outcome.unwrap_or_default();
    let (head_bytes, padding) = (8 + 4 * verdict.len() + fields.len(), xdr::padding(data.len()));
    let mark = LAST | (head_bytes + data.len() + padding.len()) as u32;
    let mut head = Vec::with_capacity(4 + head_bytes);
    [mark, xid.0, REPLY].iter().chain(verdict).for_each(|word| word.encode(&mut head));
    head.extend_from_slice(&fields);
    [head.into(), data, Bytes::from_static(padding)]
}
