//! Leading a load that no caller has asked for, in order to store a value only if nothing supersedes it.

use super::Leader;
use crate::engine::Engine;
use crate::engine::load::waiters::Outcome;
use crate::engine::lookup::Purpose;
use crate::engine::node::{EntryMeta, Pair, Reserver, Trust};
use crate::engine::pending::PendingWork;
use crate::engine::read::EntryState;
use crate::engine::reclaim::Scope;
use crate::options::{Options, Temperature};
use crate::outcome::Inserted;
use crate::sys::callback;
use crate::sys::hash::KeyHash;
use crate::sys::time::Moment;

impl<'s, K: Eq, V> Leader<&'s Engine<K, V>, K, V> {
    /// Stores an entry that a loader has brought without being asked, if the key has no value or load and is `still_wanted`
    /// once it has been reserved. `trust` is from the start of that loader.
    pub(in crate::engine) fn store_unasked(
        engine: &'s Engine<K, V>,
        hash: KeyHash,
        (key, copy): (K, K),
        (value, options): (V, Options),
        trust: Trust,
        still_wanted: impl FnOnce() -> bool,
    ) {
        let Some(mut leader) = Self::of_vacancy(engine, hash, copy) else { return };
        leader.begin(None, |stored| *stored == key);
        if !still_wanted() {
            return leader.cancel_unstarted();
        }
        let mut meta = engine.meta_for(&key, &value, options);
        meta.begun_with(trust);
        leader.store_unshared(Pair { key, value }, meta);
    }

    /// Becomes the leader of a key that has nothing at all in the index.
    pub(in crate::engine) fn of_vacancy(
        engine: &'s Engine<K, V>,
        hash: KeyHash,
        key: K,
    ) -> Option<Self> {
        let reserver = Reserver::Load { started: Moment::START };
        let (placeholder, mut node) = engine.new_placeholder(hash, key, reserver);
        loop {
            let mut pending = PendingWork::new(engine);
            let view = engine.view(Scope::Key(hash));
            let state =
                engine.locate(&view, hash, Purpose::Place, |stored| stored == placeholder.key());
            let EntryState::Vacant(vacancy) = state else { return None };
            match engine.link_uncharged(&view, &mut pending, &vacancy, node) {
                Ok(()) => return Some(Self::new(engine, placeholder, Temperature::Ordinary)),
                Err(handed_back) => node = handed_back,
            }
        }
    }

    /// Stores a value that cannot be cloned for the waiters, who look the key up again.
    pub(in crate::engine) fn store_unshared(
        mut self,
        pair: Pair<K, V>,
        meta: EntryMeta,
    ) -> Inserted {
        let _awaited = callback::enter_awaited();
        let mut inserted = Inserted::Superseded;
        if self.close() {
            inserted = self.engine.fulfil(self.placeholder.node(), pair, meta);
        }
        self.end(&|_| Outcome::Abandoned);
        inserted
    }
}
