//! The text of a token: a prefix, and then in base64 its fields and their checksum. It is a secret,
//! so no error shows it.

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use plait_runtime::Checksum;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// One kind of token.
pub(crate) struct Armor {
    pub prefix: &'static str,
    /// What it is a token for.
    pub purpose: &'static str,
    /// The command that prints one.
    pub maker: &'static str,
}

impl Armor {
    pub(crate) fn wrap(&self, fields: &impl Serialize) -> String {
        let body = plait_model::encode(fields);
        let checked = [&body[..], &Checksum::of(&body).0.to_le_bytes()].concat();
        format!("{}{}", self.prefix, URL_SAFE_NO_PAD.encode(checked))
    }

    /// Spaces and line breaks, as from a mail or a terminal, are left out.
    pub(crate) fn open<T: DeserializeOwned>(&self, text: &str) -> anyhow::Result<T> {
        let remedy = format!("copy the whole line that `{}` prints", self.maker);
        let text: String = text.split_whitespace().collect();
        let encoded = text
            .strip_prefix(self.prefix)
            .with_context(|| format!("that is no token for {}; {remedy}", self.purpose))?;
        let decode = || {
            let checked = URL_SAFE_NO_PAD.decode(encoded).ok()?;
            let (body, checksum) = checked.split_last_chunk()?;
            (Checksum::of(body).0 == u32::from_le_bytes(*checksum)).then_some(())?;
            plait_model::decode(body).ok()
        };
        decode()
            .with_context(|| format!("the token is wrong: it is damaged or cut short; {remedy}"))
    }
}
