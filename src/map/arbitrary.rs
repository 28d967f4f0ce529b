//! Making a map from a fuzzer's bytes.

use std::hash::{BuildHasher, Hash};

use arbitrary::{Arbitrary, Unstructured};

use super::Map;

impl<'a, K, V, S> Arbitrary<'a> for Map<K, V, S>
where
    K: Arbitrary<'a> + Eq + Hash,
    V: Arbitrary<'a>,
    S: BuildHasher + Default,
{
    fn arbitrary(bytes: &mut Unstructured<'a>) -> arbitrary::Result<Self> {
        let map = Self::default();
        for entry in bytes.arbitrary_iter()? {
            let (key, value) = entry?;
            map.insert(key, value);
        }
        Ok(map)
    }
}
