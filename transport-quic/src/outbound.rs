//! The streams that we open: our notifications and our requests.

use crate::{
    ProtocolId, ProtocolKind, RequestError, SendError, Violation,
    budget::Share,
    config::{SMALL_MESSAGE_BYTES, STREAM_WINDOW_BYTES},
    frame::{Priority, ReadFailure, Writer, read_body, read_length},
    session::Session,
};
use bytes::Bytes;
use quinn::Connection;
use tokio::sync::mpsc;

/// What a queue entry takes beside its payload.
const ENTRY_BYTES: usize = 128;

pub(crate) struct Queued {
    payload: Bytes,
    _shares: [Share; 2],
}

/// A protocol that carries no notifications has room for none, so every one is oversized.
pub(crate) fn notify(session: &Session, protocol: ProtocolId, payload: Bytes) -> Result<(), SendError> {
    let lane = session.lanes.get(&protocol).filter(|lane| payload.len() <= lane.limits.max_message_bytes);
    let lane = lane.ok_or(SendError::Oversized)?;
    let queue = lane.notifications.as_ref().ok_or(SendError::Oversized)?;
    let cost = payload.len() + ENTRY_BYTES;
    // A peer that keeps up never depends on the pool, which peers that do not read may have emptied.
    let pooled = if lane.unsent.used() + payload.len() > SMALL_MESSAGE_BYTES {
        session.backlog.try_take(cost, session.is_authority()).ok_or(SendError::QueueFull)?
    } else {
        Share::default()
    };
    let own = lane.unsent.try_take(cost).ok_or(SendError::QueueFull)?;
    queue.send(Queued { payload, _shares: [own, pooled] }).map_err(|_| SendError::NotConnected)
}

pub(crate) async fn write_notifications(
    connection: Connection,
    protocol: ProtocolId,
    mut queue: mpsc::UnboundedReceiver<Queued>,
) {
    let mut open = None;
    while let Some(queued) = queue.recv().await {
        let mut writer = match open.take() {
            Some(writer) => writer,
            None => {
                let Ok(stream) = connection.open_uni().await else { return };
                let mut writer = Writer::new(stream);
                writer.prioritize(Priority::Notification);
                if writer.write_raw(&[protocol.0]).await.is_err() {
                    continue;
                }
                writer
            }
        };
        // If the peer has stopped the stream, the next notification opens a new one.
        open = writer.write(queued.payload).await.ok().map(|()| writer);
    }
}

/// The caller sets the deadline.
pub(crate) async fn request(
    session: &Session,
    protocol: ProtocolId,
    payload: Bytes,
) -> Result<Bytes, RequestError> {
    let lane = session.lanes.get(&protocol).filter(|lane| payload.len() <= lane.limits.max_message_bytes);
    let lane = lane.ok_or(RequestError::Refused)?;
    let ProtocolKind::Request { max_response_bytes } = lane.limits.kind else {
        return Err(RequestError::Refused);
    };
    let closed = || if session.is_open() { RequestError::Refused } else { RequestError::NotConnected };
    let failed = |failure| match failure {
        ReadFailure::Closed => closed(),
        ReadFailure::Violation(Violation::Stalled) => RequestError::TimedOut,
        ReadFailure::Violation(_) => RequestError::BadResponse,
    };

    let _slot = lane.requests_out.take(1).await;
    let transfer =
        if payload.len() > SMALL_MESSAGE_BYTES { Some(session.transfers.take(1).await) } else { None };
    let (send, mut receive) = session.connection.open_bi().await.map_err(|_| closed())?;
    let mut writer = Writer::new(send);
    writer.prioritize(if transfer.is_some() { Priority::Transfer } else { Priority::SmallExchange });
    writer.write_raw(&[protocol.0]).await.map_err(|_| closed())?;
    writer.write(payload).await.map_err(|_| closed())?;
    match transfer {
        Some(_held_until_delivered) => writer.deliver().await,
        None => writer.finish(),
    }

    let deadline = session.commons.config.stall_timeout;
    let length = read_length(&mut receive, max_response_bytes, deadline).await.map_err(failed)?;
    // What fits a stream's window is in memory whether we read it or not, and unread it would use up the
    // connection's window. So only larger responses wait for room.
    let _room = if length > STREAM_WINDOW_BYTES as usize {
        [
            session.unread_responses.take(length).await,
            session.responses.take(length, session.is_authority()).await,
        ]
    } else {
        Default::default()
    };
    read_body(&mut receive, length).await.map_err(failed)
}
