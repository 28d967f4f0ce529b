//! What a bus needs of whatever carries its messages.

use std::sync::Arc;
use std::time::Duration;

use super::Inbox;

pub(super) const DEFAULT_STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a broker failed. Its text is shown to users, so it must hold no password and no part of a message.
pub type BrokerError = Box<dyn std::error::Error + Send + Sync>;

/// Carries each message to every subscriber, the sender's own bus included.
///
/// A bus calls each method from a thread of its own, so both may block, but not for ever. After an
/// error or a panic it calls again, with backoff.
pub trait Broker: Send + Sync + 'static {
    /// Sends messages, in order. Each is JSON of up to 1 MiB.
    ///
    /// # Errors
    ///
    /// If any may not have reached the broker. All are then sent again, which does no harm.
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError>;

    /// Subscribes, calls [`Inbox::subscribed`], and then gives [`Inbox::deliver`] each message.
    /// It looks at [`Inbox::is_closed`] every second or so, and returns `Ok` when that is true.
    ///
    /// # Errors
    ///
    /// As soon as a message may have been lost. A connection that is silent must be probed, and
    /// counts as lost after the [`stall_timeout`](Self::stall_timeout).
    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError>;

    /// How long a value that may have missed a message stays fresh, such as one that was loaded while the bus had no
    /// subscription. The default is 30 s.
    fn stall_timeout(&self) -> Duration {
        DEFAULT_STALL_TIMEOUT
    }
}

impl<B: Broker + ?Sized> Broker for Arc<B> {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        B::publish(self, messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        B::listen(self, inbox)
    }

    fn stall_timeout(&self) -> Duration {
        B::stall_timeout(self)
    }
}
