//! The messages that were published so recently that a failover may already have been under way.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::bus::message::Message;

/// How long after a failover the sentinels, or the nodes of a cluster, may still name the old primary.
const KEPT_FOR: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct History {
    messages: VecDeque<(Instant, String)>,
    bytes: usize,
    /// The caches whose messages did not all fit, and when the last of those was sent.
    overflowed: HashMap<String, Instant>,
}

impl History {
    pub(super) fn record(&mut self, messages: &[String], now: Instant) {
        self.bytes += messages.iter().map(String::len).sum::<usize>();
        self.messages.extend(messages.iter().map(|message| (now, message.clone())));
        while self.bytes > MAX_BYTES
            && let Some((sent_at, oldest)) = self.pop()
        {
            if let Ok(message) = Message::read(oldest.as_bytes()) {
                self.overflowed.insert(message.cache.into_owned(), sent_at);
            }
        }
    }

    fn pop(&mut self) -> Option<(Instant, String)> {
        self.messages.pop_front().inspect(|(_, message)| self.bytes -= message.len())
    }

    /// Forgets what has surely reached every subscriber, given that the primary had not moved by `confirmed_at`.
    pub(super) fn forget_delivered(&mut self, confirmed_at: Instant) {
        let is_delivered = |sent_at: &Instant| confirmed_at.duration_since(*sent_at) > KEPT_FOR;
        while self.messages.front().is_some_and(|(sent_at, _)| is_delivered(sent_at)) {
            self.pop();
        }
        self.overflowed.retain(|_, sent_at| !is_delivered(sent_at));
    }

    /// What a new primary must be sent. An order to clear stands for the messages that did not fit.
    pub(super) fn to_resend(&self) -> Vec<String> {
        let clears = self.overflowed.keys().map(|cache| Message::write_clear(cache));
        clears.chain(self.messages.iter().map(|(_, message)| message.clone())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(cache: &str, key_bytes: usize) -> String {
        format!(r#"{{"v":1,"cache":"{cache}","keys":["{}"]}}"#, "k".repeat(key_bytes))
    }

    #[test]
    fn what_does_not_fit_becomes_a_clear_until_the_primary_is_confirmed_later() {
        let (mut history, start) = (History::default(), Instant::now());
        history.record(&[message("first", MAX_BYTES / 2)], start);
        history.record(&[message("second", MAX_BYTES / 2)], start + KEPT_FOR);
        history.forget_delivered(start + KEPT_FOR);
        let resent = history.to_resend();
        let clear = Message::read(resent[0].as_bytes()).ok().unwrap();
        assert_eq!((&*clear.cache, clear.clear, resent.len()), ("first", true, 2));

        history.forget_delivered(start + 2 * KEPT_FOR);
        assert_eq!(history.to_resend(), [message("second", MAX_BYTES / 2)]);
        history.forget_delivered(start + 3 * KEPT_FOR);
        assert_eq!((history.to_resend().len(), history.bytes), (0, 0));
    }
}
