//! Finding the keys of a group's responses, so that purging a group does not scan the cache.

use std::collections::HashMap;
use std::sync::Arc;

use crate::http::fields::GroupName;
use crate::map::Map;

type SharedKey = Arc<[u8]>;

/// For each group, its keys and how many memberships each of them has.
#[derive(Default)]
pub(super) struct GroupIndex(Map<GroupName, HashMap<SharedKey, usize>>);

/// Keeps a key listed under some groups, until this is dropped with its response.
pub(super) struct Membership {
    index: Arc<GroupIndex>,
    key: SharedKey,
    groups: Vec<GroupName>,
}

impl GroupIndex {
    pub(super) fn join(self: &Arc<Self>, key: &[u8], groups: &[GroupName]) -> Membership {
        let key = SharedKey::from(key);
        for name in groups {
            *self.0.entry(name.clone()).or_default().entry(Arc::clone(&key)).or_default() += 1;
        }
        Membership { index: Arc::clone(self), key, groups: groups.to_vec() }
    }

    /// It may include keys whose responses have just left.
    pub(super) fn keys_of(&self, name: &str) -> Vec<SharedKey> {
        self.0.view(name, |_, keys| keys.keys().cloned().collect()).unwrap_or_default()
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        for name in &self.groups {
            self.index.0.remove_if_mut(name, |_, keys| {
                let count = keys.get_mut(&self.key).expect("this membership is counted");
                *count -= 1;
                if *count == 0 {
                    keys.remove(&self.key);
                }
                if keys.len() < keys.capacity() / 8 {
                    keys.shrink_to_fit();
                }
                keys.is_empty()
            });
        }
    }
}
