//! The one kind of request that the store makes, in the JSON of etcd's `/v3/kv/txn`.
//!
//! Keys and values are in base64. A reply leaves out whatever is false or empty.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Map,
    Epoch,
    Nonce,
}

pub(super) enum Test {
    IsAbsent(Key),
    Holds(Key, Vec<u8>),
}

/// Makes the `puts` if the test passes, and the `gets` if not. Either way it is linearizable, and
/// one without puts writes nothing to etcd's log.
pub(super) struct Transaction {
    pub cluster: Uuid,
    pub test: Test,
    pub puts: Vec<(Key, Vec<u8>)>,
    pub gets: &'static [Key],
}

pub(super) struct Outcome {
    pub has_passed: bool,
    found: Vec<(Key, Vec<u8>)>,
}

#[derive(Deserialize)]
struct Reply {
    /// Required, so that some other server's `{}` is not taken for a test that has failed.
    #[serde(rename = "header")]
    _header: serde::de::IgnoredAny,
    #[serde(default)]
    succeeded: bool,
    #[serde(default)]
    responses: Vec<Response>,
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    response_range: Range,
}

#[derive(Default, Deserialize)]
struct Range {
    #[serde(default)]
    kvs: Vec<Pair>,
}

#[derive(Deserialize)]
struct Pair {
    #[serde(default)]
    value: String,
}

impl Transaction {
    pub(super) fn to_json(&self) -> String {
        let test = match &self.test {
            Test::IsAbsent(key) => {
                json!({"key": self.name(*key), "target": "VERSION", "version": "0"})
            }
            Test::Holds(key, value) => {
                json!({"key": self.name(*key), "target": "VALUE", "value": STANDARD.encode(value)})
            }
        };
        let put = |(key, value): &(Key, Vec<u8>)| {
            let value = STANDARD.encode(value);
            json!({"request_put": {"key": self.name(*key), "value": value}})
        };
        let get = |key: &Key| json!({"request_range": {"key": self.name(*key)}});
        let puts: Value = self.puts.iter().map(put).collect();
        let gets: Value = self.gets.iter().map(get).collect();
        json!({"compare": [test], "success": puts, "failure": gets}).to_string()
    }

    /// `None` if it is not etcd's reply to this transaction.
    pub(super) fn outcome(&self, reply: &[u8]) -> Option<Outcome> {
        let Reply { succeeded, responses, .. } = serde_json::from_slice(reply).ok()?;
        if responses.len() != if succeeded { self.puts.len() } else { self.gets.len() } {
            return None;
        }
        let mut found = Vec::new();
        for (&key, response) in self.gets.iter().zip(responses) {
            if let Some(pair) = response.response_range.kvs.first() {
                found.push((key, STANDARD.decode(&pair.value).ok()?));
            }
        }
        Some(Outcome { has_passed: succeeded, found })
    }

    fn name(&self, key: Key) -> String {
        let leaf = match key {
            Key::Map => "map",
            Key::Epoch => "epoch",
            Key::Nonce => "nonce",
        };
        STANDARD.encode(format!("/plait/{}/{leaf}", self.cluster))
    }
}

impl Outcome {
    pub(super) fn get(&self, key: Key) -> Option<&[u8]> {
        self.found.iter().find(|(found, _)| *found == key).map(|(_, value)| &value[..])
    }
}
