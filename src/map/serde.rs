//! A map is serialized as a map, a set as a sequence, and a guard as what it derefs to.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::ser::{Serialize, SerializeMap, SerializeSeq, Serializer};

use super::{Map, Set, refs, set};

/// As with DashMap, the length is written first, so a format that relies on it needs a map that is
/// not changing.
impl<K: Serialize, V: Serialize, S> Serialize for Map<K, V, S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        // An expired entry is counted until it is swept, but is not written.
        self.raw.sweep_if_managed();
        let mut map = serializer.serialize_map(Some(self.len()))?;
        self.iter().try_for_each(|entry| map.serialize_entry(entry.key(), entry.value()))?;
        map.end()
    }
}

impl<K: Serialize, S> Serialize for Set<K, S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        let mut sequence = serializer.serialize_seq(Some(self.len()))?;
        self.iter().try_for_each(|key| sequence.serialize_element(&key))?;
        sequence.end()
    }
}

/// Fills a collection as its input arrives, and so reserves nothing on the input's word.
struct Collector<T>(PhantomData<T>);

impl<'de, K, V, S> Visitor<'de> for Collector<Map<K, V, S>>
where
    K: Deserialize<'de> + Eq + Hash,
    V: Deserialize<'de>,
    S: BuildHasher + Default,
{
    type Value = Map<K, V, S>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose()).collect()
    }
}

impl<'de, K: Deserialize<'de> + Eq + Hash, S: BuildHasher + Default> Visitor<'de>
    for Collector<Set<K, S>>
{
    type Value = Set<K, S>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a sequence")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut keys: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| keys.next_element().transpose()).collect()
    }
}

impl<'de, K, V, S> Deserialize<'de> for Map<K, V, S>
where
    K: Deserialize<'de> + Eq + Hash,
    V: Deserialize<'de>,
    S: BuildHasher + Default,
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Collector::<Self>(PhantomData))
    }
}

impl<'de, K: Deserialize<'de> + Eq + Hash, S: BuildHasher + Default> Deserialize<'de>
    for Set<K, S>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Collector::<Self>(PhantomData))
    }
}

macro_rules! as_target {
    ($([$($parameters:tt)*] $guard:ty;)*) => {$(
        impl<$($parameters)*> Serialize for $guard {
            fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
                (**self).serialize(serializer)
            }
        }
    )*};
}

as_target! {
    [K, V: Serialize] refs::Ref<'_, K, V>;
    [K, V: Serialize] refs::RefMut<'_, K, V>;
    [K, V: Serialize] refs::RefMulti<'_, K, V>;
    [K, V: Serialize] refs::RefMutMulti<'_, K, V>;
    [K, V, T: Serialize + ?Sized] refs::MappedRef<'_, K, V, T>;
    [K, V, T: Serialize + ?Sized] refs::MappedRefMut<'_, K, V, T>;
    [K: Serialize] set::refs::Ref<'_, K>;
    [K: Serialize] set::refs::RefMulti<'_, K>;
}
