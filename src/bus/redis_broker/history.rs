//! The messages that were published so recently that the primary may already have moved.
//!
//! A node can learn of a move much later than its peers, as behind a partition or with an old answer from DNS. By then
//! it has forgotten messages that they never got. So after a move it also sends a *notice*, with the age of the last
//! message that it forgot. A peer whose subscription is older than that has missed the message. When all nodes move
//! together, no subscription is that old, and the notice does nothing.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use serde::Deserialize;

use crate::bus::message::Message;

/// How long after a failover the sentinels, or the nodes of a cluster, may still name the old primary.
const KEPT_FOR: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;
/// A notice is a valid message that invalidates nothing, for the sake of nodes that know nothing of notices.
const NOTICE_START: &str = r#"{"v":1,"keys":[],"forgotten_ms_ago":"#;

#[derive(Default)]
pub(super) struct History {
    messages: VecDeque<(Instant, String)>,
    bytes: usize,
    /// The caches whose messages did not all fit, and when the last of those was sent.
    overflowed: HashMap<String, Instant>,
    last_forgotten: Option<Forgotten>,
}

struct Forgotten {
    sent_at: Instant,
    /// The notice names it, since a message for a cache that nobody has would be counted as unclaimed.
    cache: String,
}

impl History {
    pub(super) fn record(&mut self, messages: &[String], now: Instant) {
        self.bytes += messages.iter().map(String::len).sum::<usize>();
        self.messages.extend(messages.iter().map(|message| (now, message.clone())));
        while self.bytes > MAX_BYTES
            && let Some((sent_at, oldest)) = self.pop()
        {
            if let Some(cache) = cache_of(&oldest) {
                self.overflowed.insert(cache, sent_at);
            }
        }
    }

    fn pop(&mut self) -> Option<(Instant, String)> {
        let (sent_at, message) = self.messages.pop_front()?;
        self.bytes -= message.len();
        Some((sent_at, message))
    }

    /// Forgets what was sent long before `confirmed_at`, when this node saw no sign of a move.
    pub(super) fn forget_delivered(&mut self, confirmed_at: Instant) {
        let is_delivered = |sent_at: &Instant| confirmed_at.duration_since(*sent_at) > KEPT_FOR;
        let overflowed = self.overflowed.extract_if(|_, sent_at| is_delivered(sent_at));
        if let Some((cache, sent_at)) = overflowed.max_by_key(|(_, sent_at)| *sent_at) {
            self.last_forgotten = Some(Forgotten { sent_at, cache });
        }
        // These were sent after any that overflowed.
        let mut newest = None;
        while self.messages.front().is_some_and(|(sent_at, _)| is_delivered(sent_at)) {
            newest = self.pop();
        }
        if let Some((sent_at, message)) = newest
            && let Some(cache) = cache_of(&message)
        {
            self.last_forgotten = Some(Forgotten { sent_at, cache });
        }
    }

    /// Notes that all that is kept has been sent again, and so is recent once more.
    pub(super) fn mark_resent(&mut self, now: Instant) {
        let messages = self.messages.iter_mut().map(|(sent_at, _)| sent_at);
        for sent_at in messages.chain(self.overflowed.values_mut()) {
            *sent_at = now;
        }
    }

    /// The notice for a new primary, unless nothing has been forgotten.
    pub(super) fn notice(&self, now: Instant) -> Option<String> {
        let Forgotten { sent_at, cache } = self.last_forgotten.as_ref()?;
        let age = now.duration_since(*sent_at).as_millis();
        Some(format!(r#"{NOTICE_START}{age},"cache":{}}}"#, serde_json::json!(cache)))
    }

    /// What a new primary must be sent. An order to clear stands for the messages that did not fit.
    pub(super) fn to_resend(&self) -> Vec<String> {
        let clears = self.overflowed.keys().map(|cache| Message::write_clear(cache));
        clears.chain(self.messages.iter().map(|(_, message)| message.clone())).collect()
    }
}

fn cache_of(message: &str) -> Option<String> {
    Some(Message::read(message.as_bytes()).ok()?.cache.into_owned())
}

/// If `message` is a notice, returns how long ago its sender published the last message that it cannot repeat.
pub(super) fn read_notice(message: &[u8]) -> Option<Duration> {
    #[derive(Deserialize)]
    struct Notice {
        forgotten_ms_ago: u64,
    }

    if !message.starts_with(NOTICE_START.as_bytes()) {
        return None;
    }
    let notice: Notice = serde_json::from_slice(message).ok()?;
    Some(Duration::from_millis(notice.forgotten_ms_ago))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(cache: &str, key_bytes: usize) -> String {
        format!(r#"{{"v":1,"cache":"{cache}","keys":["{}"]}}"#, "k".repeat(key_bytes))
    }

    #[test]
    fn what_does_not_fit_becomes_a_clear_until_the_primary_is_confirmed_later() {
        let mut history = History::default();
        let start = Instant::now();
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

    #[test]
    fn a_notice_has_the_age_of_the_last_forgotten_message_and_invalidates_nothing() {
        // The larger messages overflow before they are forgotten.
        for key_bytes in [1, MAX_BYTES - 50] {
            let mut history = History::default();
            let start = Instant::now();
            history.record(&[message("first", key_bytes)], start);
            assert_eq!(history.notice(start), None);
            history.record(&[message("second", key_bytes)], start + KEPT_FOR);
            history.record(&[message("kept", 1)], start + 3 * KEPT_FOR);
            history.forget_delivered(start + 3 * KEPT_FOR);

            let notice = history.notice(start + 4 * KEPT_FOR).unwrap();
            assert_eq!(read_notice(notice.as_bytes()), Some(3 * KEPT_FOR));
            let notice = Message::read(notice.as_bytes()).ok().unwrap();
            assert_eq!((&*notice.cache, notice.keys().len(), notice.clear), ("second", 0, false));
        }
    }
}
