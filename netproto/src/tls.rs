//! How TLS is set up: version 1.3, with one raw Ed25519 key (RFC 7250) for all of a cluster's
//! servers. Clients pin it, so there are no certificates, names or authorities to manage.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct, Error,
    PeerIncompatible, ServerConfig, ServerConnection, SignatureScheme,
};
use serde::{Deserialize, Serialize};

/// What precedes the 32 bytes of an Ed25519 key in its DER encoding (RFC 8410).
const PRIVATE_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const PUBLIC_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// The servers' key pair.
pub(crate) struct Identity {
    signer: Arc<dyn SigningKey>,
    pub public: PublicKey,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PublicKey([u8; 32]);

impl Identity {
    pub(crate) fn from_seed(seed: [u8; 32]) -> Self {
        let private = [PRIVATE_PREFIX, &seed].concat().into();
        let signer = ring::sign::any_eddsa_type(&private).expect("any 32 bytes are a key");
        let public = signer.public_key().and_then(|der| der.last_chunk().copied());
        Self { public: PublicKey(public.expect("an Ed25519 key has a public half")), signer }
    }

    pub(crate) fn accept(&self) -> Result<Connection, Error> {
        let key = CertifiedKey::new(vec![self.public.der().into()], Arc::clone(&self.signer));
        let mut config = ServerConfig::builder_with_provider(provider().into())
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key.into())));
        config.send_tls13_tickets = 0;
        Ok(ServerConnection::new(config.into())?.into())
    }
}

impl PublicKey {
    /// Starts a session that only a holder of the private half can take up.
    pub(crate) fn connect(self) -> Result<Connection, Error> {
        let provider = provider();
        let pin = Pin { der: self.der(), algorithms: provider.signature_verification_algorithms };
        let mut config = ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(pin))
            .with_no_client_auth();
        (config.resumption, config.enable_sni) = (Resumption::disabled(), false);
        let name = ServerName::try_from("plait").expect("this is a valid name");
        Ok(ClientConnection::new(config.into(), name)?.into())
    }

    fn der(self) -> Vec<u8> {
        [PUBLIC_PREFIX, &self.0].concat()
    }
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, as docs/security.md says")]
fn provider() -> CryptoProvider {
    ring::default_provider()
}

#[derive(Debug)]
struct Pin {
    der: Vec<u8>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if presented[..] != self.der {
            return Err(CertificateError::UnknownIssuer.into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        _: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let pinned = self.der[..].into();
        crypto::verify_tls13_signature_with_raw_key(message, &pinned, signature, &self.algorithms)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
