//! Storing the entries that a loader brings without being asked, unless their keys were written or removed meanwhile.
//!
//! Such keys have no placeholders for a write to displace, so this works as a [restore](super::restores) does. But a busy
//! cache always has some load under way, so notes could never be forgotten. Instead writes leave
//! [stamps](super::write_stamps), which keys share. That only loses some read-ahead.

use std::ops::Deref;

use super::Engine;
use super::load::Leader;
use super::node::Trust;
use crate::options::Options;
use crate::sys::hash::KeyHash;

/// Watches for writes, from before a loader is called until its extra entries have been stored.
pub(crate) struct WriteWatch<R: Deref<Target = Engine<K, V>>, K, V> {
    engine: R,
    number: u64,
    trust: Trust,
}

impl<R: Deref<Target = Engine<K, V>>, K, V> WriteWatch<R, K, V> {
    pub(crate) fn begin(engine: R) -> Self {
        debug_assert!(
            engine.rules == super::state::Rules::Special,
            "a usual write leaves no stamp"
        );
        let number = engine.restores.begin_watch().next_watch();
        let mut watch = Self { engine, number, trust: Trust::FULL };
        watch.trust = watch.engine.trust();
        watch
    }

    /// Stores a value as if it had been loaded, unless its key has a value or a load, or may have been written.
    pub(crate) fn store(&self, hash: KeyHash, key: K, value: V, options: Options)
    where
        K: Eq + Clone,
    {
        Leader::store_unasked(
            &self.engine,
            hash,
            (key.clone(), key),
            (value, options),
            self.trust,
            || !self.engine.restores.stamps().is_written_since(self.number, hash),
        );
    }
}

impl<R: Deref<Target = Engine<K, V>>, K, V> Drop for WriteWatch<R, K, V> {
    fn drop(&mut self) {
        self.engine.restores.end_watch();
    }
}
