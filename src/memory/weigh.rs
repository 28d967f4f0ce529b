//! The bytes that an entry takes.
//!
//! Sizes come from get-size2, because typesize has no impl for `Bytes` or a plain `Arc`. Neither crate counts allocations or
//! B-tree nodes, so those are estimated here.

use std::any::TypeId;
use std::mem;
use std::sync::Arc;

use get_size2::GetSize;
use serde_json::Value;

use crate::engine::Settings;
use crate::sys::time::Span;

/// The usual allocators hand out multiples of this.
const GRANULE: u64 = 16;
/// What the index of tags needs for an entry that has any, and for each of them.
const TAGGED_ENTRY_BYTES: u64 = 88;
const TAG_BYTES: u64 = 64;

pub(super) type HeapSize<K, V> = Arc<dyn Fn(&K, &V) -> u64 + Send + Sync>;

pub(super) fn rounded(bytes: usize) -> u64 {
    (bytes as u64).checked_next_multiple_of(GRANULE).unwrap_or(u64::MAX)
}

/// `GetSize` does not say how many allocations a value has. So for a type that may have several, their rounding is estimated:
/// a sixth of the first 512 bytes, which are usually short strings, and a sixteenth of the rest.
pub(super) fn owned_by<T: GetSize + 'static>(value: &T) -> u64 {
    let has_one_allocation = [
        TypeId::of::<String>(),
        TypeId::of::<Vec<u8>>(),
        TypeId::of::<Box<str>>(),
        TypeId::of::<Box<[u8]>>(),
        TypeId::of::<Arc<str>>(),
        TypeId::of::<Arc<[u8]>>(),
        TypeId::of::<bytes::Bytes>(),
    ];
    let bytes = value.get_heap_size();
    if has_one_allocation.contains(&TypeId::of::<T>()) {
        return rounded(bytes);
    }
    (bytes as u64).saturating_add((bytes.min(512) / 6 + bytes.saturating_sub(512) / 16) as u64)
}

/// Gives the cache a weigher that adds its own cost to what each entry owns.
pub(super) fn weigh_in_bytes<K: 'static, V: 'static>(
    settings: &mut Settings<K, V>,
    has_refresh: bool,
    limit: u64,
    owned: HeapSize<K, V>,
) {
    let footprint = settings.footprint(has_refresh, limit);
    let (tagger, expiry) = (settings.tagger.clone(), settings.expiry.clone());
    let usual_life = settings.raw.time_to_live;
    let for_tags =
        |count: usize| if count == 0 { 0 } else { TAGGED_ENTRY_BYTES + TAG_BYTES * count as u64 };
    // An absence has at least one tag, and an update may keep those of the value that it replaces.
    let for_one_tag = for_tags(settings.raw.has_tags.into());
    let for_value = rounded(footprint.node as usize) + footprint.tables;
    let most_entries = usize::try_from(limit / for_value).unwrap_or(usize::MAX);
    settings.raw.initial_entries = settings.raw.initial_entries.min(most_entries);
    settings.weigher = Some(Arc::new(move |key, value, own| {
        let tags = match &tagger {
            Some(tagger) => for_tags(own.tags + tagger(key, value).len()),
            None => for_tags(own.tags).max(for_one_tag),
        };
        let by_function = || expiry.as_ref().and_then(|expiry| expiry(key, value));
        let life =
            own.ttl.limit().or_else(by_function).map_or(usual_life, |life| Span::new(Some(life)));
        let bytes = owned(key, value).saturating_add(for_value + tags);
        bytes.saturating_add(footprint.timers(life, bytes))
    }));
    let for_absence = rounded(footprint.absence_node as usize) + footprint.tables;
    let absence_life = settings.raw.loads.absence_ttl;
    settings.absence_weigher = Some(Arc::new(move |hashed_bytes, own| {
        // What a key hashes is on the heap only if the key has a destructor.
        let for_key = if mem::needs_drop::<K>() { hashed_bytes + GRANULE } else { 0 };
        let bytes = for_absence + for_key + for_tags(own.tags).max(for_one_tag);
        let life = if own.ttl == Span::FOREVER { absence_life } else { own.ttl };
        bytes + footprint.timers(life, bytes)
    }));
}

/// The bytes that a JSON value owns on the heap, since it does not implement `GetSize`. Needs the feature `memory`.
///
/// Pass it to [`max_memory_with`](crate::Builder::max_memory_with), or name it on a field:
///
/// ```
/// use get_size2::GetSize;
/// use secondhand::json_heap_size;
///
/// #[derive(GetSize)]
/// struct Event {
///     #[get_size(size_fn = json_heap_size)]
///     body: serde_json::Value,
/// }
///
/// assert!(Event { body: serde_json::json!({ "kind": "login" }) }.get_heap_size() > 100);
/// ```
#[must_use]
pub fn json_heap_size(value: &Value) -> usize {
    let text = |text: &String| rounded(text.capacity()) as usize;
    let mut bytes = 0;
    let (mut next, mut later) = (Some(value), Vec::new());
    while let Some(value) = next {
        bytes += match value {
            Value::Null | Value::Bool(_) | Value::Number(_) => 0,
            Value::String(string) => text(string),
            Value::Array(items) => {
                later.extend(items);
                rounded(items.capacity() * size_of::<Value>()) as usize
            }
            Value::Object(fields) => {
                later.extend(fields.values());
                object_bytes(fields.len()) + fields.keys().map(text).sum::<usize>()
            }
        };
        next = later.pop();
    }
    bytes
}

/// An object is a B-tree, or a list with a hash table if any crate enables `preserve_order`. Neither shows its capacity.
fn object_bytes(fields: usize) -> usize {
    const FIELDS_PER_NODE: usize = 11;
    let field = size_of::<(String, Value)>();
    let is_tree = size_of::<serde_json::Map<String, Value>>()
        == size_of::<std::collections::BTreeMap<String, Value>>();
    let node = rounded(FIELDS_PER_NODE * field + 16) as usize;
    match fields {
        0 => 0,
        1..=FIELDS_PER_NODE if is_tree => node,
        // A node that splits leaves two that are half full.
        _ if is_tree => node * (fields + 9).div_ceil(7),
        _ => {
            let buckets = (fields * 8 / 7 + 1).next_power_of_two().max(4);
            (buckets * 7 / 8) * (field + size_of::<usize>())
                + buckets * (size_of::<usize>() + 1)
                + 16
        }
    }
}
