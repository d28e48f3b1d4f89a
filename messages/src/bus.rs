//! What makes an enum a bus.

use futures::channel::oneshot;
use std::fmt;

/// What happens to a message that finds its queue full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    /// It waits in line behind the queue, while its sender goes on.
    Wait,
    /// It takes the place of an older message of its kind, or waits if there is none.
    Replace,
    /// It is dropped and counted, already when the queue is three quarters full. This is for input from the
    /// network, which peers repeat.
    Drop,
}

/// The messages that one subsystem handles. The type also stands for that subsystem, as in
/// `replace::<GrandpaMessage>`.
pub trait Bus: actix::Message<Result = ()> + fmt::Debug + Send + 'static {
    /// The subsystem's name in logs and metrics.
    const SUBSYSTEM: &'static str;

    fn overflow(&self) -> Overflow;
}

/// Implements [`Bus`]. Variants that are not listed wait.
macro_rules! bus {
    ($message:ty, $name:literal $(, $policy:ident: $($variant:ident)|+)*) => {
        impl actix::Message for $message {
            type Result = ();
        }

        impl $crate::Bus for $message {
            const SUBSYSTEM: &'static str = $name;

            fn overflow(&self) -> $crate::Overflow {
                $(if matches!(self, $(Self::$variant { .. })|+) {
                    return $crate::Overflow::$policy;
                })*
                $crate::Overflow::Wait
            }
        }
    };
}
pub(crate) use bus;

/// Where the answer to a message goes. Dropping it tells the asker that none will come.
pub struct Reply<T>(oneshot::Sender<T>);

impl<T> Reply<T> {
    pub fn channel() -> (Self, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Self(sender), receiver)
    }

    /// An asker that has given up is no error.
    pub fn send(self, answer: T) {
        let _ = self.0.send(answer);
    }

    /// Whether the asker has given up, so that the work can be skipped.
    pub fn is_abandoned(&self) -> bool {
        self.0.is_canceled()
    }
}

impl<T> fmt::Debug for Reply<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reply")
    }
}
