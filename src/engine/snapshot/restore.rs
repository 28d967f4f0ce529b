//! Storing an entry from a snapshot, as a load that a later write supersedes.

use crate::engine::Engine;
use crate::engine::load::Leader;
use crate::engine::node::{EntryMeta, Pair};
use crate::engine::restores::Restore;
use crate::sys::hash::KeyHash;

/// Stores `pair` unless its key is taken, or has been written or removed since the restore began. Even an expired
/// entry, or a load in flight, is newer than the snapshot. `same_key` is a second copy of the key, for the placeholder.
pub(super) fn store_restored<K: Eq, V>(
    engine: &Engine<K, V>,
    restore: &Restore<'_>,
    hash: KeyHash,
    same_key: K,
    pair: Pair<K, V>,
    meta: EntryMeta,
) -> bool {
    let Some(leader) = Leader::of_vacancy(engine, hash, same_key) else { return false };
    if restore.is_superseded(hash) {
        leader.cancel_unstarted();
        return false;
    }
    leader.store_unshared(pair, meta).is_stored()
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::engine::RawSettings;
    use crate::engine::reclaim::Scope;
    use crate::outcome::RemovalCause;
    use crate::sys::sync::{model, spawn};

    #[test]
    fn a_restore_never_brings_back_a_key_whose_removal_has_returned() {
        const HASH: KeyHash = KeyHash(7);
        model(2, || {
            let engine = Arc::new(Engine::<u8, u8>::without_sweeper(RawSettings::default()));
            let restore = engine.restores.begin();
            let theirs = Arc::clone(&engine);
            let remover = spawn(move || {
                theirs.remove(
                    HASH,
                    RemovalCause::Explicit,
                    crate::engine::Purpose::Place,
                    |_| true,
                    |_, _| Some(()),
                );
            });
            store_restored(&engine, &restore, HASH, 1, Pair { key: 1, value: 1 }, EntryMeta::PLAIN);
            remover.join().unwrap();
            assert!(engine.view(Scope::Metadata).find(HASH, |_| true).is_none());
        });
    }
}
