//! A filter of what many calls have announced, so that a retired node is not compared with each of them.

use super::slot::{Announcement, Scope};
use crate::sys::hash::KeyHash;

/// One bit for each class of hashes, which is set if some call may read a node of that class.
pub(super) struct ScopeFilter(Vec<u64>);

impl ScopeFilter {
    /// It has 64 bits or more for each call, so few other hashes pass.
    pub(super) fn of(calls: impl ExactSizeIterator<Item = Announcement>) -> Self {
        let mut filter = Self(vec![0; calls.len().next_power_of_two()]);
        for call in calls {
            match call.scope() {
                Some(Scope::AllKeys) => return Self(vec![u64::MAX]),
                Some(Scope::Key(hash)) => {
                    let (word, bit) = filter.place_of(hash);
                    filter.0[word] |= bit;
                }
                Some(Scope::Metadata) | None => {}
            }
        }
        filter
    }

    /// False only if none of the calls protects this hash.
    pub(super) fn may_protect(&self, hash: KeyHash) -> bool {
        let (word, bit) = self.place_of(hash);
        self.0[word] & bit != 0
    }

    fn place_of(&self, hash: KeyHash) -> (usize, u64) {
        ((hash.0 / u64::BITS) as usize & (self.0.len() - 1), 1 << (hash.0 % u64::BITS))
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::engine::reclaim::Domain;

    #[test]
    fn every_protected_hash_passes_and_few_others_do() {
        let hashes = || (0..10_000_u32).map(|number| KeyHash(number.wrapping_mul(0x9e37_79b9)));
        let domain = Domain::default();
        let filter = || ScopeFilter::of(Vec::from_iter(domain.slots.scan()).into_iter());
        let passing =
            |filter: ScopeFilter| hashes().filter(|hash| filter.may_protect(*hash)).count();

        let scopes = hashes().take(100).map(Scope::Key).chain([Scope::Metadata]);
        let _guards = Vec::from_iter(scopes.map(|scope| domain.guard(scope)));
        assert!(hashes().take(100).all(|hash| filter().may_protect(hash)));
        assert!(passing(filter()) < 400);

        let _reader_of_all = domain.guard(Scope::AllKeys);
        assert_eq!(passing(filter()), 10_000);
    }
}
