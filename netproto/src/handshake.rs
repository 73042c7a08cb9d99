//! The start of a connection, in which each side proves that it knows the cluster's key.
//!
//! ```text
//! server → client   Challenge   version, nonce
//! client → server   Claim       version, nonce, who it is, what it wants; HMAC of all so far
//! server → client   Verdict     yes or why not; HMAC of all so far, if the claim's was right
//! ```
//!
//! The key itself is never sent, and the nonces make a recorded exchange worthless. Exactly these
//! bytes are read, so the socket can move to another thread afterwards.

use std::io;

use bytes::Bytes;
use plait_runtime::{Buffer, Host, Stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Key;
use crate::frame::{VERSION, fill};

const MAGIC: [u8; 6] = *b"PLAIT\n";
const ACCEPTED: u8 = 0;
const WRONG_KEY: u8 = 1;
const NO_SUCH_ENDPOINT: u8 = 2;

/// A random number that a client keeps across its connections to one endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClientId(pub u64);

/// One of the services behind a port: a device's shard, or a cluster's partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Endpoint {
    pub owner: Uuid,
    pub index: u32,
}

/// Who is calling, and whom.
#[derive(Clone, Copy, Debug)]
pub struct Hello {
    pub client: ClientId,
    pub endpoint: Endpoint,
}

#[derive(Debug, thiserror::Error)]
pub enum HandshakeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the peer is not Plait")]
    NotPlait,
    #[error("the peer speaks protocol version {0} and this program speaks {VERSION}")]
    Version(u16),
    #[error("the two sides have different keys")]
    WrongKey,
    #[error("the server does not hold the device or partition that was asked for")]
    NoSuchEndpoint,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Challenge {
    magic: [u8; 6],
    version: U16,
    nonce: [u8; 32],
}

impl Challenge {
    fn new(host: &Host) -> Self {
        Self { magic: MAGIC, version: VERSION.into(), nonce: host.random() }
    }

    fn check(&self) -> Result<(), HandshakeError> {
        match (self.magic, self.version.get()) {
            (MAGIC, VERSION) => Ok(()),
            (MAGIC, version) => Err(HandshakeError::Version(version)),
            _ => Err(HandshakeError::NotPlait),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Claim {
    challenge: Challenge,
    client: U64,
    owner: [u8; 16],
    index: U32,
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Proven<T> {
    statement: T,
    proof: [u8; 32],
}

/// The client's side.
pub(crate) async fn introduce(
    host: &Host,
    stream: &dyn Stream,
    key: &Key,
    hello: Hello,
) -> Result<(), HandshakeError> {
    let challenge: Challenge = receive(stream).await?;
    challenge.check()?;
    let claim = Claim {
        challenge: Challenge::new(host),
        client: hello.client.0.into(),
        owner: hello.endpoint.owner.into_bytes(),
        index: hello.endpoint.index.into(),
    };
    let proof = key.prove(&[b"client", challenge.as_bytes(), claim.as_bytes()]);
    send(stream, &[claim.as_bytes(), &proof]).await?;
    let Proven::<u8> { statement: verdict, proof } = receive(stream).await?;
    if !key.accepts(&[b"server", challenge.as_bytes(), claim.as_bytes(), &[verdict]], &proof) {
        return Err(HandshakeError::WrongKey);
    }
    if verdict == ACCEPTED { Ok(()) } else { Err(HandshakeError::NoSuchEndpoint) }
}

/// The server's side.
pub(crate) async fn admit(
    host: &Host,
    stream: &dyn Stream,
    key: &Key,
    endpoints: &[Endpoint],
) -> Result<Hello, HandshakeError> {
    let challenge = Challenge::new(host);
    send(stream, &[challenge.as_bytes()]).await?;
    let Proven::<Claim> { statement: claim, proof } = receive(stream).await?;
    claim.challenge.check()?;
    if !key.accepts(&[b"client", challenge.as_bytes(), claim.as_bytes()], &proof) {
        send(stream, &[&[WRONG_KEY], &[0; 32]]).await?;
        return Err(HandshakeError::WrongKey);
    }
    let endpoint = Endpoint { owner: Uuid::from_bytes(claim.owner), index: claim.index.get() };
    let verdict = if endpoints.contains(&endpoint) { ACCEPTED } else { NO_SUCH_ENDPOINT };
    let proof = key.prove(&[b"server", challenge.as_bytes(), claim.as_bytes(), &[verdict]]);
    send(stream, &[&[verdict], &proof]).await?;
    if verdict != ACCEPTED {
        return Err(HandshakeError::NoSuchEndpoint);
    }
    Ok(Hello { client: ClientId(claim.client.get()), endpoint })
}

async fn send(stream: &dyn Stream, parts: &[&[u8]]) -> io::Result<()> {
    stream.send(vec![Bytes::from(parts.concat())]).await
}

async fn receive<T: FromBytes>(stream: &dyn Stream) -> io::Result<T> {
    let bytes = fill(stream, Buffer::recycled(size_of::<T>()), 0).await?;
    Ok(T::read_from_bytes(&bytes).expect("the buffer has the type's size"))
}
