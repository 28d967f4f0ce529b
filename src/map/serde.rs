//! A map is serialized as a map, a set as a sequence, and a guard as what it derefs to.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde::ser::{self, Serialize, SerializeMap, SerializeSeq, Serializer};

use super::{Map, Set, refs, set};

/// The length is written first. If entries come, go or expire meanwhile, a binary format would be left with a wrong
/// length, so it gets an error instead. Deadlines and limits are not written.
impl<K: Serialize, V: Serialize, S> Serialize for Map<K, V, S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        // An expired entry is counted until it is swept, but is not written.
        self.raw.sweep_if_managed();
        let length = Length::new(self.len(), &serializer);
        let mut map = serializer.serialize_map(Some(length.announced))?;
        length.write_each(self.iter(), |entry| map.serialize_entry(entry.key(), entry.value()))?;
        map.end()
    }
}

/// As with [`Map`], a binary format gets an error if the number of keys changes while they are written.
impl<K: Serialize, S> Serialize for Set<K, S> {
    fn serialize<W: Serializer>(&self, serializer: W) -> Result<W::Ok, W::Error> {
        let length = Length::new(self.len(), &serializer);
        let mut sequence = serializer.serialize_seq(Some(length.announced))?;
        length.write_each(self.iter(), |key| sequence.serialize_element(&key))?;
        sequence.end()
    }
}

/// The number of items that a serializer was told to expect.
struct Length {
    announced: usize,
    /// A text format marks where a collection ends, but a binary one may write only this number.
    must_be_exact: bool,
}

impl Length {
    fn new(announced: usize, serializer: &impl Serializer) -> Self {
        Self { announced, must_be_exact: !serializer.is_human_readable() }
    }

    /// Writes the items, and fails if the output could not be read back because there are more or fewer of them.
    fn write_each<T, E: ser::Error>(
        self,
        items: impl Iterator<Item = T>,
        mut write: impl FnMut(T) -> Result<(), E>,
    ) -> Result<(), E> {
        // JSON closes an empty collection as soon as it is announced, so items that have come since are left out.
        if self.announced == 0 {
            return Ok(());
        }
        let mut written = 0;
        for item in items {
            write(item)?;
            written += 1;
        }
        if self.must_be_exact && written != self.announced {
            return Err(E::custom(
                "the number of entries changed while they were being serialized",
            ));
        }
        Ok(())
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
