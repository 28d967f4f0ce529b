//! Applying what a broker delivers.

use std::fmt;
use std::sync::Arc;

use super::hub::Hub;
use super::message::{Message, Refusal};
use super::problem::{Problem, ProblemKind};
use super::registry::Member;

/// Where a [`Broker`](super::Broker) puts what it receives, for the length of one subscription.
pub struct Inbox {
    hub: Arc<Hub>,
    is_subscribed: bool,
    #[cfg(feature = "redis")]
    is_stalled: bool,
}

impl Inbox {
    pub(super) fn new(hub: Arc<Hub>) -> Self {
        Self {
            hub,
            is_subscribed: false,
            #[cfg(feature = "redis")]
            is_stalled: false,
        }
    }

    /// Says that every message from now on will be delivered.
    ///
    /// If the bus has been subscribed before, this ends a gap in messages, so what the caches stored during that gap
    /// expires. What they stored before the first subscription stays fresh for the broker's
    /// [`stall_timeout`](super::Broker::stall_timeout) at most.
    pub fn subscribed(&mut self) {
        let Hub { registry, monitor, subscription, .. } = &*self.hub;
        self.is_subscribed = true;
        let ends_gap = monitor.begin_subscription();
        subscription.set_live(true);
        if ends_gap {
            registry.handle_gap();
        }
        monitor.count(|stats| stats.connections += 1);
        monitor.set_connected(true);
    }

    /// Says that the broker is silent. Nothing has been lost, but the caches may be behind.
    #[cfg(feature = "redis")]
    pub(super) fn stalled(&mut self, why: &str) {
        if !std::mem::replace(&mut self.is_stalled, true) {
            self.hub.monitor.set_connected(false);
            self.hub.monitor.report(Problem::new(ProblemKind::Stall, why));
        }
    }

    /// Ends a stall, if there is one.
    #[cfg(feature = "redis")]
    pub(super) fn resumed(&mut self) {
        if std::mem::take(&mut self.is_stalled) {
            self.hub.monitor.set_connected(true);
        }
    }

    /// Applies one message. Whatever is not a message is counted and reported.
    pub fn deliver(&mut self, message: &[u8]) {
        let Hub { registry, monitor, .. } = &*self.hub;
        match Message::read(message) {
            Ok(message) => {
                let members = registry.named(&message.cache);
                monitor.count(|stats| stats.unclaimed += u64::from(members.is_empty()));
                let is_other = |member: &&Arc<Member>| {
                    message.sender.as_deref() != Some(&member.sender.id_text)
                };
                members.iter().filter(is_other).for_each(|member| self.apply(&message, member));
            }
            Err(refusal) => self.refuse(refusal),
        }
    }

    pub(super) fn refuse(&mut self, refusal: Refusal) {
        if refusal.may_be_real {
            self.hub.registry.handle_gap();
        }
        self.hub.monitor.report(refusal.problem);
    }

    /// Whether the bus has been dropped, so that the broker should return.
    #[must_use]
    pub fn is_closed(&self) -> bool {
        self.hub.monitor.is_closed()
    }

    fn apply(&self, message: &Message<'_>, member: &Member) {
        let give_up = |kind, why: String| {
            member.handle_gap();
            self.hub
                .monitor
                .report(Problem::new(kind, &format!("the cache {:?} {why}", message.cache)));
        };
        if let Some(purger) = &member.sender.purger {
            purger.purge_foreign(message);
        }
        let mut unreadable = 0;
        let tags = message.tags();
        let is_clear = message.clear && tags.is_empty();
        if is_clear {
            member.target.clear();
        } else {
            if !tags.is_empty() {
                member.target.invalidate_tags(&tags);
            }
            for key in message.keys() {
                unreadable += usize::from(!member.target.invalidate(key));
            }
        }
        if let Some((sender, seq)) = message.sender.as_deref().zip(message.seq)
            && member.is_after_gap(sender, seq)
        {
            give_up(
                ProblemKind::Gap,
                format!("may have missed a message before number {seq} of {sender:?}"),
            );
        } else if unreadable > 0 {
            let why =
                format!("cannot read {unreadable} of a message's keys as its own type of key");
            return give_up(ProblemKind::UnreadableKey, why);
        }
        self.hub.monitor.count(|stats| {
            stats.received += (message.keys().len() + tags.len()) as u64 + u64::from(is_clear)
        });
    }

    /// Ends the subscription. If there was one, messages are being missed from now on.
    pub(super) fn end(self) {
        if self.is_subscribed {
            self.hub.subscription.set_live(false);
            self.hub.monitor.set_connected(false);
            self.hub.registry.handle_gap();
        }
    }
}

impl fmt::Debug for Inbox {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").field("is_subscribed", &self.is_subscribed).finish_non_exhaustive()
    }
}
