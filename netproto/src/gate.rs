//! Accepts connections and lets through those that know the key or have a token.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_channel::oneshot;
use futures_lite::future::{or, yield_now};
use plait_runtime::{Host, Stream};

use crate::cipher::{Cipher, Encrypted};
use crate::handshake::Doorman;
use crate::{Bearer, Endpoint, Hello, Key};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections that have yet to prove themselves. One more closes the oldest, so silent ones
/// cannot keep a real client out.
const HANDSHAKES_MAX: usize = 2048;
/// After a failed accept, such as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub struct Gate {
    pub host: Host,
    pub key: Key,
    pub endpoints: Vec<Endpoint>,
}

/// A stream that has passed the gate, with what its handshake settled. If the stream can move to
/// another thread, so can this.
pub struct Admitted<S> {
    pub(crate) stream: S,
    pub(crate) cipher: Option<Box<Cipher>>,
    pub(crate) bearer: Option<Bearer>,
}

impl<S> Admitted<S> {
    /// Puts the same connection in another form, such as a descriptor for a socket.
    pub fn convert<T>(self, convert: impl FnOnce(S) -> io::Result<T>) -> io::Result<Admitted<T>> {
        Ok(Admitted { stream: convert(self.stream)?, cipher: self.cipher, bearer: self.bearer })
    }
}

impl<S: Stream + 'static> Admitted<S> {
    pub(crate) fn open(self) -> (Rc<dyn Stream>, Option<Bearer>) {
        match self.cipher {
            Some(cipher) => (Rc::new(Encrypted::resume(self.stream, *cipher)), self.bearer),
            None => (Rc::new(self.stream), self.bearer),
        }
    }
}

impl Gate {
    /// Passes each stream from `accept` that proves itself to `enter`. Never returns.
    pub async fn guard<S: Stream + 'static>(
        self,
        accept: impl AsyncFn() -> io::Result<S>,
        enter: impl Fn(Admitted<S>, Hello) + 'static,
    ) {
        let host = self.host.clone();
        let shared = Rc::new((self, enter));
        // Dropping a handshake's sender ends it.
        let handshakes = Rc::new(RefCell::new(BTreeMap::<u64, oneshot::Sender<()>>::new()));
        let mut warned = None;
        for number in 0.. {
            // A flood of connections must not starve the thread's other tasks.
            yield_now().await;
            let stream = match accept().await {
                Ok(stream) => stream,
                Err(error) => {
                    if warned.is_none_or(|at| host.now() - at >= WARNING_INTERVAL) {
                        warned = Some(host.now());
                        tracing::warn!(%error, "cannot accept a connection; is `ulimit -n` too low?");
                    }
                    // Silent connections must not hold the descriptors that a real client needs.
                    let older_half = handshakes.borrow().len() / 2;
                    (0..older_half).for_each(|_| drop(handshakes.borrow_mut().pop_first()));
                    host.sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            if handshakes.borrow().len() >= HANDSHAKES_MAX {
                handshakes.borrow_mut().pop_first();
            }
            let (sender, evicted) = oneshot::channel();
            handshakes.borrow_mut().insert(number, sender);
            let (shared, handshakes) = (Rc::clone(&shared), Rc::clone(&handshakes));
            host.spawn(async move {
                let (Gate { host, key, endpoints }, enter) = &*shared;
                let doorman = Doorman { host, key, endpoints };
                match or(host.within(HANDSHAKE_TIMEOUT, doorman.admit(stream)), async {
                    evicted.await.ok().and(None)
                })
                .await
                {
                    Some(Ok((stream, hello))) => enter(stream, hello),
                    // Not a warning, or any local user could fill the log.
                    Some(Err(error)) => tracing::debug!(%error, "refused a connection"),
                    None => tracing::debug!("closed a silent connection"),
                }
                handshakes.borrow_mut().remove(&number);
            });
        }
    }
}
