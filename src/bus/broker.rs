//! What a bus needs of whatever carries its messages.

use std::sync::Arc;

use super::Inbox;

/// Why a broker failed. Its text is shown to users, so it must hold no password.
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
    /// As soon as a message may have been lost. A connection that is silent must be probed.
    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError>;
}

impl<B: Broker + ?Sized> Broker for Arc<B> {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        B::publish(self, messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        B::listen(self, inbox)
    }
}
