//! What the keys of one call of a bulk loader share.
//!
//! A listener must not wait for a load that its own thread is running. A bulk load cannot postpone listeners, because it
//! holds its keys across an `await`. So a listener that asks for one of those keys runs its own loader.

use std::ops::Deref;

use super::leader::Leader;
use crate::engine::Engine;
use crate::sys::callback;
use crate::sys::runtime::Group;
use crate::sys::trace::Trace;

pub(crate) struct BulkCall {
    group: Group,
    trace: Trace,
}

impl BulkCall {
    pub(crate) fn new<'l, R: Deref<Target = Engine<K, V>> + 'l, K: 'l, V: 'l>(
        trace: Trace,
        leaders: impl IntoIterator<Item = &'l mut Leader<R, K, V>>,
    ) -> Self {
        let group = Group::new();
        for (place, leader) in leaders.into_iter().enumerate() {
            // The call's time is counted once.
            leader.started = leader.started.filter(|_| place == 0);
            leader.running_on().join(&group);
            leader.link_waiters_to(&trace);
        }
        Self { group, trace }
    }

    /// Runs some of the loader. If that asks for one of the call's own keys, it panics instead of waiting for ever.
    pub(crate) fn run<T>(&self, load: impl FnOnce() -> T) -> T {
        let _entered = (callback::enter_awaited(), self.group.enter(), self.trace.enter());
        load()
    }
}
