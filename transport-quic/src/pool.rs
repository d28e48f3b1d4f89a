//! The buffer pools that all peers share. Half of each is kept for authorities.

use crate::budget::{Budget, Share};
use std::sync::Arc;

/// One authority may use this part of a pool before it has to compete with guests.
const ALLOWANCE_SHARE: usize = 8;

pub(crate) struct Pool {
    whole: Budget,
    /// What guests draw on, and authorities beyond their allowance.
    open: Budget,
    allowance_bytes: usize,
}

/// One peer's access to a pool.
pub(crate) struct Tap {
    pool: Arc<Pool>,
    allowance: Budget,
}

impl Pool {
    pub(crate) fn new(bytes: usize) -> Self {
        let part = |share: usize| (bytes / share).max(1);
        Self { whole: Budget::new(bytes), open: Budget::new(part(2)), allowance_bytes: part(ALLOWANCE_SHARE) }
    }
}

impl Tap {
    pub(crate) fn new(pool: &Arc<Pool>) -> Self {
        Self { pool: pool.clone(), allowance: Budget::new(pool.allowance_bytes) }
    }

    pub(crate) async fn take(&self, bytes: usize, is_authority: bool) -> Share {
        let part = tokio::select! {
            biased;
            own = self.allowance.take(bytes), if is_authority => own,
            open = self.pool.open.take(bytes) => open,
        };
        self.pool.whole.take(bytes).await.with(part)
    }

    pub(crate) fn try_take(&self, bytes: usize, is_authority: bool) -> Option<Share> {
        let own = is_authority.then(|| self.allowance.try_take(bytes)).flatten();
        let part = own.or_else(|| self.pool.open.try_take(bytes))?;
        Some(self.pool.whole.try_take(bytes)?.with(part))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use futures::FutureExt;

    #[test]
    fn guests_and_one_greedy_authority_leave_room_for_other_authorities() {
        let pool = Arc::new(Pool::new(800));
        let [guest, greedy, honest] = [(); 3].map(|()| Tap::new(&pool));
        let held: Vec<_> = std::iter::from_fn(|| guest.try_take(50, false)).collect();
        let hoarded: Vec<_> = std::iter::from_fn(|| greedy.try_take(50, true)).collect();
        assert_eq!([held.len(), hoarded.len()], [8, 2]);
        let mut waiting = Box::pin(guest.take(50, false));
        assert!(waiting.as_mut().now_or_never().is_none());
        assert!(honest.take(100, true).now_or_never().is_some());
        drop(held);
        assert!(waiting.now_or_never().is_some());
    }
}
