//! The streams that a peer opens: its notifications and its requests.

use crate::{
    Event, ProtocolId, ProtocolKind, Violation,
    budget::Share,
    config::{RESPONSE_DEADLINE, SMALL_MESSAGE_BYTES},
    frame::{Priority, ReadFailure, Writer, read_array, read_body, read_length, within},
    session::{Lane, Session},
};
use bytes::Bytes;
use futures::channel::oneshot;
use quinn::{RecvStream, SendStream};
use std::sync::Arc;
use tokio::time::Instant;

/// The least that a message costs in the event queue, so that one peer's tiny messages cannot fill it.
const MIN_QUEUE_COST_BYTES: usize = 4096;

pub(crate) async fn serve_notifications(session: Arc<Session>, mut stream: RecvStream) {
    if let Err(ReadFailure::Violation(violation)) = read_notifications(&session, &mut stream).await {
        session.report(violation).await;
    }
}

async fn read_notifications(session: &Session, stream: &mut RecvStream) -> Result<(), ReadFailure> {
    let lane = read_protocol(session, stream).await?;
    if lane.limits.kind != ProtocolKind::Notification {
        return Err(Violation::UnknownProtocol.into());
    }
    loop {
        let length =
            read_length(stream, lane.limits.max_message_bytes, session.commons.config.stall_timeout).await?;
        let (payload, shares) = admit(session, lane, stream, length).await?;
        let event = Event::Notification { peer: session.peer, protocol: lane.limits.id, payload };
        session.commons.emit(event, shares).await;
    }
}

pub(crate) async fn serve_request(session: Arc<Session>, send: SendStream, mut receive: RecvStream) {
    let mut writer = Writer::new(send);
    let abandoned = writer.settled();
    let response = tokio::select! {
        biased;
        response = obtain_response(&session, &mut receive) => response,
        () = abandoned => return,
    };
    match response {
        Ok(Some(response)) => {
            if tokio::time::timeout(RESPONSE_DEADLINE, respond(&session, &mut writer, response))
                .await
                .is_err()
            {
                session.report(Violation::Stalled).await;
            }
        }
        Err(ReadFailure::Violation(violation)) => session.report(violation).await,
        // Dropping the writer resets the stream, which is the refusal.
        Ok(None) | Err(ReadFailure::Closed) => {}
    }
}

async fn obtain_response(session: &Session, stream: &mut RecvStream) -> Result<Option<Bytes>, ReadFailure> {
    let lane = read_protocol(session, stream).await?;
    let ProtocolKind::Request { max_response_bytes } = lane.limits.kind else {
        return Err(Violation::UnknownProtocol.into());
    };
    let deadline = session.commons.config.stall_timeout;
    let length = within(deadline, read_length(stream, lane.limits.max_message_bytes, deadline)).await?;
    let _slot = lane.requests_in.take(1).await;
    let (payload, shares) = admit(session, lane, stream, length).await?;
    let (responder, response) = oneshot::channel();
    let event = Event::Request { peer: session.peer, protocol: lane.limits.id, payload, responder };
    session.commons.emit(event, shares).await;
    let response = tokio::time::timeout(RESPONSE_DEADLINE, response).await.ok().and_then(Result::ok);
    Ok(response.filter(|response| response.len() <= max_response_bytes))
}

/// Gives up, and so refuses, if too many response bytes are waiting for slow readers.
async fn respond(session: &Session, writer: &mut Writer, response: Bytes) -> Option<()> {
    let mut _shares = None;
    if response.len() > SMALL_MESSAGE_BYTES {
        let own = session.unsent_responses.try_take(response.len())?;
        let pooled = session.backlog.try_take(response.len(), session.is_authority())?;
        _shares = Some([own, pooled, session.transfers.take(1).await]);
        writer.prioritize(Priority::Transfer);
    } else {
        writer.prioritize(Priority::SmallExchange);
    }
    writer.write(response).await.ok()?;
    writer.deliver().await;
    Some(())
}

async fn read_protocol<'a>(session: &'a Session, stream: &mut RecvStream) -> Result<&'a Lane, ReadFailure> {
    let [id] = within(session.commons.config.stall_timeout, read_array(stream)).await?;
    session.lanes.get(&ProtocolId(id)).ok_or(Violation::UnknownProtocol.into())
}

/// Waits for the rate limit and for room, then reads a message. Our own waiting does not count against the peer.
async fn admit(
    session: &Session,
    lane: &Lane,
    stream: &mut RecvStream,
    length: usize,
) -> Result<(Bytes, [Share; 2]), ReadFailure> {
    let mut rate = lane.rate.lock().await;
    let wait = rate.charge(length, Instant::now());
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
    drop(rate);
    let own = lane.received.take(length.max(MIN_QUEUE_COST_BYTES)).await;
    let pooled = if length > SMALL_MESSAGE_BYTES {
        session.large_inbound.take(length, session.is_authority()).await
    } else {
        Share::default()
    };
    let payload = within(session.commons.config.stall_timeout, read_body(stream, length)).await?;
    Ok((payload, [own, pooled]))
}
