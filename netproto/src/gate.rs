//! Accepts connections and lets through those that know the key.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use plait_runtime::{Host, Stream};

use crate::handshake::admit;
use crate::{Endpoint, Hello, Key};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections that have yet to prove themselves. One more is closed at once.
const HANDSHAKES_MAX: usize = 4096;
/// After a failed accept, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Gate {
    pub host: Host,
    pub key: Key,
    pub endpoints: Vec<Endpoint>,
}

impl Gate {
    /// Passes each stream from `accept` that proves itself to `enter`. Never returns.
    pub async fn guard<S: Stream + 'static>(
        self,
        accept: impl AsyncFn() -> io::Result<S>,
        enter: impl Fn(S, Hello) + 'static,
    ) {
        let host = self.host.clone();
        let shared = Rc::new((self, enter));
        let handshakes = Rc::new(Cell::new(0));
        loop {
            let stream = match accept().await {
                Ok(stream) if handshakes.get() < HANDSHAKES_MAX => stream,
                Ok(_) => continue,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    host.sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            handshakes.set(handshakes.get() + 1);
            let (shared, handshakes) = (Rc::clone(&shared), Rc::clone(&handshakes));
            host.spawn(async move {
                let (gate, enter) = &*shared;
                let handshake = admit(&gate.host, &stream, &gate.key, &gate.endpoints);
                match gate.host.within(HANDSHAKE_TIMEOUT, handshake).await {
                    Some(Ok(hello)) => enter(stream, hello),
                    // Not a warning, or any local user could fill the log.
                    Some(Err(error)) => tracing::debug!(%error, "refused a connection"),
                    None => tracing::debug!("closed a silent connection"),
                }
                handshakes.set(handshakes.get() - 1);
            });
        }
    }
}
