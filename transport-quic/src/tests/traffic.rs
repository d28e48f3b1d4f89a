use super::*;
use crate::{config::CONCURRENT_REQUESTS, rate::Rate};
use futures::FutureExt;

#[tokio::test]
async fn a_vote_overtakes_transfers_that_began_before_it() {
    let (mut a, mut b) = pair().await;
    let data: Bytes = (0..MAX_RESPONSE_BYTES).map(|at| (at % 251) as u8).collect();
    let mut transfers: Vec<_> = (0..5).map(|_| a.fetch(&b)).collect();
    let mut responders = Vec::new();
    for _ in &transfers {
        responders.push(b.request().await.1);
    }
    // The first response is small. Its arrival shows that the large ones, given in the same turn, are under way.
    responders.remove(0).send("small".into()).unwrap();
    responders.into_iter().for_each(|responder| responder.send(data.clone()).unwrap());
    let (small, _, rest) = futures::future::select_all(transfers).await;
    assert_eq!(small.unwrap(), "small");
    transfers = rest;

    b.vote(&a, "vote");
    assert_eq!(a.notification().await, "vote");
    assert!(transfers.iter_mut().all(|transfer| transfer.now_or_never().is_none()));
    for transfer in transfers {
        assert!(transfer.await.unwrap() == data);
    }
}

#[tokio::test]
async fn a_fast_sender_loses_nothing_and_delays_no_other_protocol() {
    let (a, mut b) = pair().await;
    for number in 0..350u32 {
        a.link.transport.notify(b.id, SLOW, number.to_le_bytes().to_vec().into()).unwrap();
    }
    let (mut numbers, mut vote_position) = (Vec::new(), None);
    while numbers.len() < 350 {
        match b.notification().await {
            vote if vote == "a vote" => vote_position = Some(numbers.len()),
            number => {
                numbers.push(u32::from_le_bytes(number[..].try_into().unwrap()));
                if numbers.len() == 1 {
                    a.vote(&b, "a vote");
                }
            }
        }
    }
    assert_eq!(numbers, (0..350).collect::<Vec<_>>());
    assert!(vote_position.is_some(), "the vote waited behind the limited protocol");
}

#[test]
fn the_rate_allows_two_seconds_at_once_and_then_spaces_messages() {
    let now = tokio::time::Instant::now();
    let mut rate = Rate::new(&limits(SLOW, ProtocolKind::Notification, 4), now);
    let waits: Vec<_> = (0..10).map(|_| rate.charge(1, now).as_millis()).collect();
    assert_eq!(waits, [0, 0, 0, 0, 0, 0, 0, 0, 250, 500]);

    let mut rate = Rate::new(
        &ProtocolLimits { bytes_per_second: 100, ..limits(SLOW, ProtocolKind::Notification, 4) },
        now,
    );
    assert_eq!(rate.charge(1000, now), Duration::ZERO);
    assert_eq!(rate.charge(100, now), Duration::from_secs(9));
}

#[tokio::test]
async fn a_reader_that_falls_behind_fills_the_send_queue_and_then_gets_everything() {
    let (a, mut b) = pair().await;
    let payload = Bytes::from(vec![1; 32 * 1024]);
    let mut accepted = 0;
    for _ in 0..100 {
        while a.link.transport.notify(b.id, VOTES, payload.clone()).is_ok() {
            accepted += 1;
        }
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    assert!(accepted * payload.len() < 4 * 1024 * 1024, "{accepted} messages are buffered");
    for _ in 0..accepted {
        assert!(b.notification().await == payload);
    }
    let oversized = vec![0; MAX_MESSAGE_BYTES + 1].into();
    assert_eq!(a.link.transport.notify(b.id, VOTES, oversized), Err(SendError::Oversized));
}

#[tokio::test]
async fn each_failure_of_a_request_has_its_own_error() {
    let (a, mut b) = pair().await;
    let refused = a.fetch(&b);
    drop(b.request().await);
    assert_eq!(refused.await, Err(RequestError::Refused));

    let ignored = a.link.transport.request(b.id, FETCH, "give".into(), Duration::from_secs(1));
    let (_, mut responder) = b.request().await;
    assert_eq!(ignored.await, Err(RequestError::TimedOut));
    tokio::time::timeout(PATIENCE, responder.cancellation()).await.expect("the responder learns of it");

    let cut_off = a.fetch(&b);
    let _held = b.request().await;
    b.link.transport.disconnect(a.id);
    assert_eq!(cut_off.await, Err(RequestError::NotConnected));
}

#[tokio::test]
async fn requests_beyond_the_concurrency_limit_wait_their_turn() {
    let (a, mut b) = pair().await;
    let ask = |number| a.link.transport.request(b.id, FETCH, vec![number].into(), PATIENCE);
    let responses: Vec<_> = (0..200).map(ask).collect();
    let mut held = Vec::new();
    for _ in 0..CONCURRENT_REQUESTS {
        held.push(b.request().await);
    }
    assert!(tokio::time::timeout(Duration::from_millis(200), b.next()).await.is_err());
    held.into_iter().for_each(|(payload, responder)| responder.send(payload).unwrap());
    for _ in CONCURRENT_REQUESTS..200 {
        let (payload, responder) = b.request().await;
        responder.send(payload).unwrap();
    }
    for (number, response) in responses.into_iter().enumerate() {
        assert_eq!(response.await.unwrap()[..], [number as u8]);
    }
}
