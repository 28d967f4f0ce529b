//! Storing an entry from a snapshot, as a load that a later write supersedes.

use super::leader::Leader;
use crate::hash::KeyHash;
use crate::node::{EntryMeta, Pair};
use crate::store::Store;
use crate::store::restores::Restore;

/// Stores `pair` unless its key is taken, or has been written or removed since the restore began. Even an expired
/// entry, or a load in flight, is newer than the snapshot. `same_key` is a second copy of the key, for the placeholder.
pub(crate) fn store_restored<K: Eq, V>(
    store: &Store<K, V>,
    restore: &Restore<'_>,
    hash: KeyHash,
    same_key: K,
    pair: Pair<K, V>,
    meta: EntryMeta,
) -> bool {
    let Some(leader) = Leader::of_vacancy(store, hash, same_key) else { return false };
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
    use crate::outcome::RemovalCause;
    use crate::reclaim::Scope;
    use crate::store::RawSettings;
    use crate::sync::{model, spawn};

    #[test]
    fn a_restore_never_brings_back_a_key_whose_removal_has_returned() {
        const HASH: KeyHash = KeyHash(7);
        model(2, || {
            let store = Arc::new(Store::<u8, u8>::without_sweeper(RawSettings::default()));
            let restore = store.restores.begin();
            let theirs = Arc::clone(&store);
            let remover = spawn(move || {
                theirs.remove(HASH, RemovalCause::Explicit, |_| true, |_| Some(()));
            });
            store_restored(&store, &restore, HASH, 1, Pair { key: 1, value: 1 }, EntryMeta::PLAIN);
            remover.join().unwrap();
            assert!(store.view(Scope::Metadata).find(HASH, |_| true).is_none());
        });
    }
}
