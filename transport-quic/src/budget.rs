//! Accounting for buffered bytes. Taking a share allocates nothing.

use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A fixed number of bytes or slots, handed out first come, first served.
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    total: u32,
}

/// Part of a budget; it is given back when dropped. The default is a share of nothing.
#[derive(Default)]
pub(crate) struct Share {
    permit: Option<OwnedSemaphorePermit>,
    _companion: Option<OwnedSemaphorePermit>,
}

impl Share {
    /// One share that holds both, each of which is of one budget.
    pub(crate) fn with(self, other: Self) -> Self {
        Self { permit: self.permit, _companion: other.permit }
    }
}

impl Budget {
    pub(crate) fn new(total: usize) -> Self {
        let total = u32::try_from(total.min(Semaphore::MAX_PERMITS)).unwrap_or(u32::MAX);
        Self { free: Arc::new(Semaphore::new(total as usize)), total }
    }

    pub(crate) fn used(&self) -> usize {
        self.total as usize - self.free.available_permits()
    }

    pub(crate) async fn take(&self, amount: usize) -> Share {
        Share {
            _companion: None,
            permit: self.free.clone().acquire_many_owned(self.capped(amount)).await.ok(),
        }
    }

    pub(crate) fn try_take(&self, amount: usize) -> Option<Share> {
        let permit = self.free.clone().try_acquire_many_owned(self.capped(amount)).ok()?;
        Some(Share { _companion: None, permit: Some(permit) })
    }

    /// Something larger than the whole budget takes all of it, so it passes alone.
    fn capped(&self, amount: usize) -> u32 {
        amount.min(self.total as usize) as u32
    }
}
