//! Asking several peers for one thing, without waiting for the slow or asking all at once.

use crate::Clock;
use futures::{StreamExt, stream::FuturesUnordered};
use std::time::Duration;

impl Clock {
    /// The first `Some` that any of `attempts` gives. The next attempt starts when one fails, or when `patience`
    /// passes with fewer than `most_at_once` running. Earlier attempts go on meanwhile.
    pub async fn first_success<T, F: Future<Output = Option<T>>>(
        &self,
        patience: Duration,
        most_at_once: usize,
        attempts: impl IntoIterator<Item = F>,
    ) -> Option<T> {
        let mut attempts = attempts.into_iter().fuse();
        let mut running = FuturesUnordered::new();
        loop {
            let next = (running.len() < most_at_once).then(|| attempts.next()).flatten();
            let ended = match next {
                Some(attempt) => {
                    running.push(attempt);
                    self.timeout(patience, running.next()).await.flatten().flatten()
                }
                None => running.next().await?,
            };
            if ended.is_some() {
                return ended;
            }
        }
    }
}
