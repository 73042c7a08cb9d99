//! Blocking calls on one member's JSON gateway, over a connection that is kept.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;
use ureq::Agent;
use ureq::tls::TlsConfig;

use super::settings::Login;

/// Enough for members that wait for a busy disk, or for an election.
pub(super) const CALL_TIME: Duration = Duration::from_secs(6);
/// Short, so that a member which can be reached again is found before TCP has backed off far.
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// Checking a password is slow on purpose, so a wrong one must not be offered twice a second.
const LOGIN_PAUSE: Duration = Duration::from_secs(5);
/// The largest map is a tenth of this.
const REPLY_BYTES_MAX: u64 = 4 << 20;
const REASON_CHARS_MAX: usize = 200;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("it does not answer, or has lost touch with most of the members")]
    Silent,
    #[error("its reply is not that of etcd 3.4 or later")]
    NotEtcd,
    #[error("{0}")]
    Connection(String),
    /// It cannot serve anybody now.
    #[error("{0}")]
    Unavailable(String),
    #[error("it refuses: {0}")]
    Refused(String),
    #[error("{0}")]
    Password(String),
}

pub(super) struct Gateway {
    url: String,
    agent: Agent,
    login: Option<Login>,
    session: Session,
}

enum Session {
    None,
    Token(String),
    Refused { at: Instant, failure: Failure },
}

impl Gateway {
    pub(super) fn new(url: String, tls: TlsConfig, login: Option<Login>) -> Self {
        // With one limit for the whole call, each would start a thread to look its address up.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .tls_config(tls)
            .timeout_connect(Some(CONNECT_TIME))
            .timeout_send_request(Some(CALL_TIME))
            .timeout_send_body(Some(CALL_TIME))
            .timeout_recv_response(Some(CALL_TIME))
            .timeout_recv_body(Some(CALL_TIME));
        Self { url, agent: config.build().into(), login, session: Session::None }
    }

    pub(super) fn url(&self) -> &str {
        &self.url
    }

    pub(super) fn transact(&mut self, request: &str) -> Result<Vec<u8>, Failure> {
        match &self.session {
            Session::Token(token) => match self.post("kv/txn", Some(token), request) {
                // A token lapses with time, a restart or a change of roles, each in other words.
                Err(Failure::Refused(_)) => {}
                reply => return reply,
            },
            Session::Refused { at, failure } if at.elapsed() < LOGIN_PAUSE => {
                return Err(failure.clone());
            }
            Session::Refused { .. } | Session::None => {}
        }
        self.session = Session::None;
        let reply = self.log_in().and_then(|token| {
            let reply = self.post("kv/txn", token.as_deref(), request);
            self.session = token.map_or(Session::None, Session::Token);
            reply
        });
        if let (Err(failure @ Failure::Refused(_)), Some(_)) = (&reply, &self.login) {
            self.session = Session::Refused { at: Instant::now(), failure: failure.clone() };
        }
        reply
    }

    fn log_in(&self) -> Result<Option<String>, Failure> {
        #[derive(Deserialize)]
        struct Reply {
            token: String,
        }
        let Some(login) = &self.login else { return Ok(None) };
        let password = login.password().map_err(|error| Failure::Password(error.0))?;
        let request = json!({"name": login.user, "password": password}).to_string();
        let reply = self.post("auth/authenticate", None, &request)?;
        let reply: Reply = serde_json::from_slice(&reply).map_err(|_| Failure::NotEtcd)?;
        Ok(Some(reply.token))
    }

    fn post(&self, path: &str, token: Option<&str>, body: &str) -> Result<Vec<u8>, Failure> {
        let mut request = self.agent.post(format!("{}/v3/{path}", self.url));
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let response = request.content_type("application/json").send(body);
        let mut response = response.map_err(|error| self.failure(error))?;
        let body = response.body_mut().with_config().limit(REPLY_BYTES_MAX).read_to_vec();
        let body = body.map_err(|error| self.failure(error))?;
        match response.status().as_u16() {
            200 => Ok(body),
            300..400 | 404 | 405 => Err(Failure::NotEtcd),
            408 | 429 | 503 | 504 => Err(Failure::Unavailable(reason(&body))),
            _ => Err(Failure::Refused(reason(&body))),
        }
    }

    fn failure(&self, error: ureq::Error) -> Failure {
        let error = match error {
            ureq::Error::Timeout(_) => return Failure::Silent,
            ureq::Error::BodyExceedsLimit(_) | ureq::Error::Protocol(_) => return Failure::NotEtcd,
            error => error.into_io(),
        };
        // A member judges our certificate after the handshake, so its alert races with the request.
        let may_be_us = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::AlertReceived(_)) => true,
            _ => matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset),
        };
        Failure::Connection(if may_be_us && self.url.starts_with("https:") {
            format!("{error}; it may not accept this host's certificate")
        } else {
            error.to_string()
        })
    }
}

/// etcd's own errors are JSON, and those of its HTTP server plain text.
fn reason(body: &[u8]) -> String {
    #[derive(Deserialize)]
    struct Reply {
        message: String,
    }
    let text = serde_json::from_slice(body)
        .map_or_else(|_| String::from_utf8_lossy(body).into(), |reply: Reply| reply.message);
    let text = text.trim().trim_start_matches("etcdserver: ");
    text.chars().filter(|char| !char.is_control()).take(REASON_CHARS_MAX).collect()
}
