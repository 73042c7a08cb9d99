//! These use real sockets, as simulated ones never carry TLS.

use std::io;
use std::net::TcpListener;
use std::ops::Range;

use futures_lite::future::{or, pending};
use plait_runtime::{Pending, Placement, Signal, SocketListener};

use super::*;
use crate::duplex::SERVED_MAX;

/// Receives nothing more once the flag is set.
struct Deafened(Rc<dyn Stream>, Cell<bool>);

impl Stream for Deafened {
    fn receive(
        &self,
        buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        if self.1.get() { Box::pin(pending()) } else { self.0.receive(buffer, range) }
    }

    fn send(&self, parts: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        self.0.send(parts)
    }

    fn shut_down(&self) {
        self.0.shut_down();
    }

    fn is_local(&self) -> bool {
        false
    }
}

/// How many of `calls` are taken, one after another, before the connection is closed.
fn taken_of(calls: usize, reply: Bytes, is_deaf: bool) -> usize {
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let listener = SocketListener::adopt(&ring, listener).unwrap();
        let stream = Rc::new(Deafened(host.connect(address).await.unwrap(), Cell::new(false)));
        let accepted = Rc::new(listener.accept_socket().await.unwrap());
        let [here, there] = [1, 2].map(|seed| Passport::of(&Key::new([seed; 32])));
        let dialled = Duplex::dial(stream.clone(), &here, there.public());
        let (caller, callee) = zip(dialled, Duplex::accept(accepted, &there)).await;
        let (caller, callee) = (caller.unwrap(), callee.unwrap());
        stream.1.set(is_deaf);

        let (taken, changed) = (Cell::new(0), Signal::default());
        let answer = |_| -> Pending<'static, Bytes> {
            taken.update(|count| count + 1);
            changed.notify();
            Box::pin(std::future::ready(reply.clone()))
        };
        let carry = async {
            zip(caller.run(&host, answer), callee.run(&host, answer)).await;
        };
        let call = async {
            for made in 1..=calls {
                let caller = Rc::clone(&caller);
                host.spawn(async move { drop(caller.call(Bytes::new()).await) });
                changed.until(|| taken.get() == made).await;
            }
        };
        or(or(call, callee.closed()), carry).await;
        taken.get()
    })
    .unwrap()
}

#[test]
fn only_a_site_that_does_not_read_its_replies_is_cut_off() {
    let calls = 2 * SERVED_MAX;
    assert_eq!(taken_of(calls, Bytes::new(), false), calls);
    // The sockets hold a few replies, which count as sent.
    let taken = taken_of(calls, vec![0; 256 << 10].into(), true);
    assert!((SERVED_MAX..calls).contains(&taken), "{taken}");
}
