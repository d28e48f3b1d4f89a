//! The handle with which a subsystem sends on one bus.

use crate::{
    Clock, Delivery, Verdict,
    changes::Interceptor,
    queue::{Envelope, Queue},
};
use baton_messages::{
    Bus, NetworkMessage, PeerFault, PeerId, Recipient, Reply, RequestError, wire::WireRequest,
};

use futures::future::BoxFuture;
use std::{sync::Arc, time::Duration};

/// No answer came: the deadline passed, or the subsystem dropped the question. The fault is ours and may pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{subsystem} did not answer")]
pub struct NoReply {
    subsystem: &'static str,
}

pub struct Sender<M> {
    /// `None` if the node runs no such subsystem.
    pub(crate) queue: Option<Arc<Queue<M>>>,
    pub(crate) interceptors: Arc<[Interceptor<M>]>,
    pub(crate) clock: Clock,
}

impl<M> Clone for Sender<M> {
    fn clone(&self) -> Self {
        Self { queue: self.queue.clone(), interceptors: self.interceptors.clone(), clock: self.clock.clone() }
    }
}

impl<M: Bus> Sender<M> {
    /// Never blocks. At the bound, [`Bus::overflow`] says what happens.
    pub fn send(&self, message: M) -> Delivery {
        self.pass(&self.interceptors, Envelope { message, delay: Duration::ZERO, from: None })
    }

    /// Sends a peer's input. If it may be dropped, the peers with most in a full queue lose theirs, even once accepted.
    pub fn send_from(&self, peer: PeerId, message: M) -> Delivery {
        self.pass(&self.interceptors, Envelope { message, delay: Duration::ZERO, from: Some(peer) })
    }

    /// Whether messages wait in the line behind the queue.
    pub fn is_overfull(&self) -> bool {
        self.queue.as_ref().is_some_and(|queue| queue.is_overfull())
    }

    /// Sends a question now, and returns the answer to come.
    pub fn ask<T: Send + 'static>(
        &self,
        timeout: Duration,
        question: impl FnOnce(Reply<T>) -> M,
    ) -> BoxFuture<'static, Result<T, NoReply>> {
        let (reply, answer) = Reply::channel();
        self.send(question(reply));
        let answer = self.clock.timeout(timeout, answer);
        Box::pin(async move { answer.await.and_then(Result::ok).ok_or(NoReply { subsystem: M::SUBSYSTEM }) })
    }

    fn pass(&self, interceptors: &[Interceptor<M>], envelope: Envelope<M>) -> Delivery {
        let Some((interceptor, rest)) = interceptors.split_first() else {
            return self.queue.as_ref().map_or(Delivery::Dropped, |queue| queue.push(envelope));
        };
        let Envelope { message, delay, from } = envelope;
        let verdict = (interceptor.lock())(message);
        match verdict {
            Verdict::Pass(message) => self.pass(rest, Envelope { message, delay, from }),
            Verdict::Delay(message, more) => self.pass(rest, Envelope { message, delay: delay + more, from }),
            Verdict::Drop => Delivery::Accepted,
        }
    }
}

impl Sender<NetworkMessage> {
    /// Sends a request now, and returns the decoded response to come, with the peer that gave it. A peer whose
    /// response does not decode is reported.
    pub fn request<R: WireRequest>(
        &self,
        to: Recipient,
        request: R,
        timeout: Duration,
    ) -> impl Future<Output = Result<(PeerId, R::Response), RequestError>> + use<R> {
        let request = request.into();
        let answer = self.ask(timeout, move |reply| NetworkMessage::Request { to, request, timeout, reply });
        let network = self.clone();
        async move {
            let (peer, bytes) = answer.await.map_err(|_| RequestError::TimedOut)??;
            R::decode_response(bytes).map(|response| (peer, response)).map_err(|_| {
                network.report(peer, PeerFault::malicious("malformed_response"));
                RequestError::BadResponse
            })
        }
    }

    pub fn report(&self, peer: PeerId, fault: PeerFault) {
        self.send(NetworkMessage::Report(peer, fault));
    }
}
