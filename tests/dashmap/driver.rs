//! Random steps over the whole interface of `subject`.
//!
//! No step touches a second key while it holds a write guard, since DashMap might deadlock.

use std::fmt::Debug;
use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::panic::UnwindSafe;

use super::subject::mapref::multiple::{RefMulti, RefMutMulti};
use super::subject::mapref::one::{MappedRef, MappedRefMut, Ref, RefMut};
use super::subject::try_result::TryResult;
use super::subject::{
    self, DashMap, DashSet, Entry, OccupiedEntry, ReadOnlyView, TryReserveError, VacantEntry, iter,
    iter_set, mapref, setref,
};
use crate::fixtures::{Key, Script, Value, show};

type Map<S> = DashMap<Key, Value, S>;
type Set<S> = DashSet<Key, S>;

pub trait Hashing: BuildHasher + Clone + Default + Send + Sync {}
impl<S: BuildHasher + Clone + Default + Send + Sync> Hashing for S {}

pub fn run<S: Hashing>(mut script: Script, steps: usize) -> Vec<String> {
    let s = &mut script;
    let (mut map, mut set) = (new_map::<S>(s), new_set::<S>(s));
    for _ in 0..steps {
        match s.below(32) {
            0..10 => one_key(s, &map),
            10..18 => entry(s, &map),
            18..20 => try_lookups(s, &map),
            20..22 => every_key(s, &map),
            22 => map = rebuild(s, map),
            23..28 => set_step(s, &set),
            28 => set = rebuild_set(s, set),
            29 => constructors(s),
            #[cfg(feature = "serde")]
            30 => serde(s, &map, &set),
            #[cfg(feature = "rayon")]
            31 => (map, set) = (parallel(s, map), parallel_set(s, set)),
            _ => {}
        }
        s.note((map.len(), map.is_empty(), map.capacity() >= map.len()));
        s.note((set.len(), set.is_empty(), set.capacity() >= set.len()));
    }
    s.note_listing(&show(map));
    s.note_listing(&show(set));
    script.transcript
}

fn new_map<S: Hashing>(s: &mut Script) -> Map<S> {
    match s.below(5) {
        0 => DashMap::default(),
        1 => DashMap::with_hasher(S::default()),
        2 => DashMap::with_capacity_and_hasher(50, S::default()),
        3 => DashMap::with_hasher_and_shard_amount(S::default(), 2),
        _ => DashMap::with_capacity_and_hasher_and_shard_amount(50, S::default(), 4),
    }
}

fn new_set<S: Hashing>(s: &mut Script) -> Set<S> {
    match s.below(3) {
        0 => DashSet::default(),
        1 => DashSet::with_hasher(S::default()),
        _ => DashSet::with_capacity_and_hasher(50, S::default()),
    }
}

fn constructors(s: &mut Script) {
    let room = s.below(100) as usize;
    let (map, room) = match s.below(4) {
        0 => (DashMap::new(), 0),
        1 => (DashMap::with_capacity(room), room),
        2 => (DashMap::with_shard_amount(8), 0),
        _ => (DashMap::with_capacity_and_shard_amount(room, 8), room),
    };
    s.note(map.capacity() >= room);
    one_key(s, &map);
    let set = if room == 0 { DashSet::new() } else { DashSet::with_capacity(room) };
    s.note(set.capacity() >= room);
    set_step(s, &set);
}

fn one_key<S: Hashing>(s: &mut Script, map: &Map<S>) {
    let (id, key, value, yes) = (s.id(), s.key(), s.value(), s.flip());
    match s.below(18) {
        0..3 => s.note(map.insert(key, value)),
        3 => s.note(map << (key, value)),
        4 => s.note(map.remove(&key)),
        5 => s.note(map - &id),
        6 => {
            let mut seen = None;
            s.note(map.remove_if(&id, |k, v| seen.replace(show((k, v))).is_none() && yes));
            s.note(seen);
        }
        7 => s.note(map.remove_if_mut(&id, |k, v| (k.id + v.bump()) % 2 == 0)),
        8 => s.note((map.contains_key(&id), map & &key)),
        9 => s.note(map.view(&id, |k, v| show((k, v)))),
        10 => map.alter(&id, |k, v| v.bumped(k.id)),
        11 => map.alter(&key, |_, _| value),
        12 => s.note(map.hash_usize(&id) == map.hasher().hash_one(id) as usize),
        13 if map & &id => read(s, map >> &id),
        14 if map & &id => write(s, map | &id),
        15 => s.note((map.get(&id).as_deref(), map.get(&key).as_deref())),
        16 => map.get(&id).into_iter().for_each(|guard| read(s, guard)),
        _ => map.get_mut(&id).into_iter().for_each(|guard| write(s, guard)),
    }
}

/// A guard's `Debug` text up to its fields, for which DashMap prints addresses.
fn name(guard: impl Debug) -> String {
    show(guard).chars().take_while(|c| *c != '{').collect()
}

fn read(s: &mut Script, guard: Ref<'_, Key, Value>) {
    s.note((name(&guard), guard.key(), guard.value(), guard.pair(), &*guard));
    let (first, second) = (s.flip(), s.flip());
    let part: MappedRef<'_, Key, Value, (u32, String)> = if s.flip() {
        guard.map(|v| &v.part)
    } else {
        match guard.try_map(|v| first.then_some(&v.part)) {
            Ok(part) => part,
            Err(guard) => return s.note(guard.pair()),
        }
    };
    s.note((name(&part), part.key(), part.value(), part.pair(), &*part));
    if s.flip() {
        let text = part.map(|part| &part.1);
        s.note((format!("{text:>8}"), AsRef::<str>::as_ref(&text)));
    } else {
        s.note(
            part.try_map(|part| second.then_some(&part.0)).as_deref().map_err(|part| part.pair()),
        );
    }
}

fn write(s: &mut Script, mut guard: RefMut<'_, Key, Value>) {
    s.note((guard.bump(), guard.value_mut().bump(), guard.pair_mut().1.bump()));
    s.note((name(&guard), guard.key(), guard.value(), guard.pair()));
    let (first, second) = (s.flip(), s.flip());
    let mut part: MappedRefMut<'_, Key, Value, (u32, String)> = match s.below(4) {
        0 => return read(s, guard.downgrade()),
        1 => return *guard = s.value(),
        2 => guard.map(|v| &mut v.part),
        _ => match guard.try_map(|v| (v.bump() > 0 && first).then_some(&mut v.part)) {
            Ok(part) => part,
            Err(guard) => return s.note(guard.pair()),
        },
    };
    part.0 += 1;
    part.value_mut().0 += 2;
    part.pair_mut().1.0 += 4;
    s.note((name(&part), part.key(), part.value(), part.pair()));
    if s.flip() {
        *part.map(|part| &mut part.0) += 8;
    } else {
        s.note(
            part.try_map(|part| second.then_some(&mut part.0))
                .as_deref()
                .map_err(|part| part.pair()),
        );
    }
}

fn entry<S: Hashing>(s: &mut Script, map: &Map<S>) {
    let (key, value, yes) = (s.key(), s.value(), s.flip());
    let mut entry: mapref::entry::Entry<'_, Key, Value> =
        if s.flip() { map.entry(key) } else { map.try_entry(key).expect("nothing is held") };
    s.note(entry.key());
    if s.flip() {
        entry = entry.and_modify(|v| s.note(v.bump()));
    }
    match (s.below(14), entry) {
        (0, entry) => s.note(entry.into_key()),
        (1, entry) => write(s, entry.or_default()),
        (2, entry) => write(s, entry.or_insert(value)),
        (3, entry) => {
            let guard = entry.or_insert_with(|| s.value());
            write(s, guard);
        }
        (4, entry) => {
            s.note(entry.or_try_insert_with(|| yes.then_some(value).ok_or("refused")).as_deref())
        }
        (5, entry) => write(s, entry.insert(value)),
        (6, entry) => occupied(s, entry.insert_entry(value)),
        (_, Entry::Occupied(entry)) => occupied(s, entry),
        (_, Entry::Vacant(entry)) => vacant(s, entry),
    }
}

fn occupied(s: &mut Script, mut entry: OccupiedEntry<'_, Key, Value>) {
    s.note(entry.get_mut().bump());
    s.note((entry.key(), entry.get()));
    let value = s.value();
    match s.below(7) {
        0 => {
            s.note(entry.insert(value));
            occupied(s, entry);
        }
        1 => write(s, entry.into_ref()),
        2 => s.note(entry.into_key()),
        3 => s.note(entry.remove()),
        4 => s.note(entry.remove_entry()),
        5 => s.note(entry.replace_entry(value)),
        _ => {}
    }
}

fn vacant(s: &mut Script, entry: VacantEntry<'_, Key, Value>) {
    s.note(entry.key());
    let value = s.value();
    match s.below(4) {
        0 => write(s, entry.insert(value)),
        1 => occupied(s, entry.insert_entry(value)),
        2 => s.note(entry.into_key()),
        _ => {}
    }
}

/// Tries for a key while holding that same key in each possible way.
fn try_lookups<S: Hashing>(s: &mut Script, map: &Map<S>) {
    fn note<R: Debug + Deref<Target = Value>>(s: &mut Script, result: TryResult<R>) {
        s.note((name(&result), result.is_present(), result.is_absent(), result.is_locked()));
        match result {
            TryResult::Present(_) if s.flip() => s.note(&*result.unwrap()),
            _ => s.note(result.try_unwrap().as_deref()),
        }
    }
    let key = s.key();
    let attempt = |s: &mut Script| {
        note(s, map.try_get(&key));
        note(s, map.try_get_mut(&key.id));
        s.note(map.try_entry(key.clone()).map(Entry::into_key));
    };
    let _held: Box<dyn Held> = match s.below(7) {
        0 => Box::new(map.get(&key)),
        1 => Box::new(map.get_mut(&key)),
        2 => Box::new(map.entry(key.clone())),
        3 => Box::new(map.get_mut(&key).map(RefMut::downgrade)),
        4 => Box::new(map.get(&key).map(|guard| guard.map(|v| &v.part))),
        5 => Box::new(map.get_mut(&key).map(|guard| guard.map(|v| &mut v.part))),
        _ => Box::new(()),
    };
    attempt(s);
}

trait Held {}
impl<T> Held for T {}

fn every_key<S: Hashing>(s: &mut Script, map: &Map<S>) {
    let spare = s.below(8);
    match s.below(16) {
        0..2 => {
            let entries: iter::Iter<'_, Key, Value, S, Map<S>> = map.iter();
            s.note(entries.clone().count());
            let guards: Vec<RefMulti<'_, Key, Value>> = entries.collect();
            s.note_sorted(guards.iter().map(|g| (g.key(), g.value(), g.pair(), &**g)));
        }
        2..4 => {
            let entries: iter::IterMut<'_, Key, Value, S, Map<S>> = map.iter_mut();
            let mut guards: Vec<RefMutMulti<'_, Key, Value>> = entries.collect();
            s.note_sorted(
                guards.iter_mut().map(|g| (g.bump(), g.value_mut().bump(), g.pair_mut().1.bump())),
            );
            s.note_sorted(guards.iter().map(|g| (g.key(), g.value(), g.pair())));
        }
        4..6 => s.note_sorted(map.into_iter().map(|guard| show(guard.pair()))),
        6..8 => map.alter_all(|k, v| v.bumped(k.id)),
        8..10 => map.retain(|k, v| (k.id + v.bump()) % 8 != spare),
        10..12 => map.shrink_to_fit(),
        12 if spare == 0 => map.clear(),
        _ => s.note_listing(&show(map)),
    }
}

fn rebuild<S: Hashing>(s: &mut Script, mut map: Map<S>) -> Map<S> {
    match s.below(16) {
        0..4 => map.extend(s.pairs()),
        4..6 => map = map.into_iter().chain(s.pairs()).collect(),
        6..9 => {
            let copy = map.clone();
            one_key(s, &map);
            s.note_listing(&show(&map));
            return copy;
        }
        9..11 => {
            let refusal: Result<(), TryReserveError> = map.try_reserve(usize::MAX);
            s.note((refusal.clone(), map.try_reserve(20), map.capacity() >= map.len() + 20));
        }
        11 => {
            let mut pairs: iter::OwningIter<Key, Value, S> = map.into_iter();
            if s.flip() {
                s.note(pairs.next().is_some());
            } else {
                s.note_sorted(pairs);
            }
            return new_map(s);
        }
        _ => return read_only(s, map.into_read_only()),
    }
    map
}

fn read_only<S: Hashing>(s: &mut Script, view: ReadOnlyView<Key, Value, S>) -> Map<S> {
    let id = s.id();
    s.note((view.len(), view.is_empty(), view.capacity() >= view.len()));
    s.note((view.contains_key(&id), view.get(&id), view.get_key_value(&id)));
    s.note_sorted(view.iter());
    s.note_sorted(view.keys());
    s.note_sorted(view.values());
    s.note_listing(&show(&view));
    if s.flip() { view.clone().into_inner() } else { view.into_inner() }
}

fn set_step<S: Hashing>(s: &mut Script, set: &Set<S>) {
    let (id, key, yes) = (s.id(), s.key(), s.flip());
    match s.below(16) {
        0..6 => s.note(set.insert(key)),
        6 => s.note(set.remove(&id)),
        7 => s.note(set.remove_if(&key, |k| k.id == key.id && yes)),
        8 => s.note((set.contains(&id), set.hash_usize(&key) == set.hash_usize(&key.id))),
        9 | 10 => {
            let guard: Option<setref::one::Ref<'_, Key>> = set.get(&id);
            s.note(guard.as_ref().map(|guard| (guard.key(), &**guard)));
        }
        11 => {
            let keys: iter_set::Iter<'_, Key, S, DashMap<Key, (), S>> = set.iter();
            let guards: Vec<setref::multiple::RefMulti<'_, Key>> = keys.collect();
            s.note_sorted(guards.iter().map(|guard| (guard.key(), &**guard)));
        }
        12 => set.retain(|k| k.id % 8 != id % 8),
        13 => set.shrink_to_fit(),
        14 if yes && id % 4 == 0 => set.clear(),
        _ => s.note_listing(&show(set)),
    }
}

fn rebuild_set<S: Hashing>(s: &mut Script, mut set: Set<S>) -> Set<S> {
    match s.below(8) {
        0..3 => set.extend(s.keys()),
        3..5 => set = set.into_iter().chain(s.keys()).collect(),
        5..7 => return set.clone(),
        _ => {
            let keys: iter_set::OwningIter<Key, S> = set.into_iter();
            s.note_sorted(keys);
            return new_set(s);
        }
    }
    set
}

#[cfg(feature = "serde")]
fn serde<S: Hashing>(s: &mut Script, map: &Map<S>, set: &Set<S>) {
    fn json(item: impl serde::Serialize) -> String {
        serde_json::to_string(&item).unwrap()
    }
    fn parse<T: serde::de::DeserializeOwned + Debug>(s: &mut Script, text: &str) {
        match serde_json::from_str::<T>(text) {
            Ok(parsed) => s.note_listing(&show(parsed)),
            Err(error) => s.note((error.classify(), error.column())),
        }
    }
    let map: DashMap<u32, u32, S> = map.iter().map(|g| (g.key().id, g.part.0)).collect();
    let set: DashSet<u32, S> = set.iter().map(|key| key.id).collect();
    let id = s.id();
    s.note_listing(&json(&map));
    s.note_listing(&json(&set));
    s.note(json((map.get(&id), set.get(&id))));
    s.note(json(map.get_mut(&id)));
    s.note(json(map.get(&id).map(|guard| guard.map(|v| v))));
    s.note(json(map.get_mut(&id).map(|guard| guard.map(|v| v))));
    s.note_sorted(map.iter().map(json));
    s.note_sorted(map.iter_mut().map(json));
    s.note_sorted(set.iter().map(json));
    parse::<DashMap<u32, u32, S>>(s, &json(&map));
    parse::<DashSet<u32, S>>(s, &json(&set));
    for text in [r#"{"1":2,"1":3}"#, r#"{"1":true}"#, "[1,1,2]", "[1,", "null"] {
        parse::<DashMap<u32, u32, S>>(s, text);
        parse::<DashSet<u32, S>>(s, text);
    }
}

#[cfg(feature = "rayon")]
fn parallel<S: Hashing>(s: &mut Script, mut map: Map<S>) -> Map<S> {
    use rayon::prelude::*;
    use subject::rayon::map::{Iter, IterMut, OwningIter};

    match s.below(8) {
        0 => {
            let entries: Iter<'_, Key, Value> = map.par_iter();
            s.note_sorted(entries.map(|guard| show(guard.pair())).collect::<Vec<_>>());
        }
        1 => {
            let entries: IterMut<'_, Key, Value> = DashMap::par_iter_mut(&map);
            s.note_sorted(entries.map(|mut guard| guard.bump()).collect::<Vec<_>>());
        }
        2 => {
            let mut other: Map<RandomState> = s.distinct_pairs().into_par_iter().collect();
            (&mut other).into_par_iter().for_each(|mut guard| _ = guard.bump());
            s.note_sorted(other);
        }
        3 => map.par_extend(s.distinct_pairs()),
        4 => (&map).par_extend(s.distinct_pairs()),
        5 => {
            let pairs: OwningIter<Key, Value> = map.into_par_iter();
            return pairs.collect();
        }
        _ => {
            let view = map.into_read_only();
            s.note_sorted(view.par_iter().map(|guard| show(guard.pair())).collect::<Vec<_>>());
            return view.into_par_iter().collect();
        }
    }
    map
}

#[cfg(feature = "rayon")]
fn parallel_set<S: Hashing>(s: &mut Script, mut set: Set<S>) -> Set<S> {
    use rayon::prelude::*;
    use subject::rayon::set::{Iter, OwningIter};

    let fresh = s.distinct_pairs().into_par_iter().map(|(key, _)| key);
    match s.below(4) {
        0 => {
            let keys: Iter<'_, Key> = set.par_iter();
            s.note_sorted(keys.map(|guard| show(guard.key())).collect::<Vec<_>>());
        }
        1 => set.par_extend(fresh),
        2 => (&set).par_extend(fresh),
        _ => {
            let keys: OwningIter<Key> = set.into_par_iter();
            return keys.collect();
        }
    }
    set
}

#[test]
fn has_the_auto_traits() {
    use std::cell::Cell;
    use std::marker::PhantomPinned;
    use std::sync::MutexGuard;

    fn send<T: Send>() {}
    fn shareable<T: Send + Sync>() {}
    fn movable<T: Unpin + UnwindSafe>() {}

    shareable::<(Map<RandomState>, Set<RandomState>, ReadOnlyView<Key, Value>)>();
    shareable::<(Ref<Key, Value>, RefMut<Key, Value>, Entry<Key, Value>)>();
    shareable::<(RefMulti<Key, Value>, RefMutMulti<Key, Value>, TryReserveError)>();
    shareable::<(setref::one::Ref<Key>, setref::multiple::RefMulti<Key>)>();
    shareable::<(iter::Iter<Key, Value>, iter::IterMut<Key, Value>)>();
    shareable::<(iter::OwningIter<Key, Value>, iter_set::OwningIter<Key, RandomState>)>();
    shareable::<iter_set::Iter<Key, RandomState, DashMap<Key, ()>>>();
    shareable::<(Ref<u8, MutexGuard<u8>>, RefMulti<u8, MutexGuard<u8>>)>();
    send::<(DashMap<u8, Cell<u8>>, ReadOnlyView<u8, Cell<u8>>, iter::OwningIter<u8, Cell<u8>>)>();
    movable::<(DashMap<u8, PhantomPinned>, DashSet<u8>)>();
}

#[test]
fn takes_borrowed_keys_and_values_that_are_neither_send_nor_clone() {
    struct Local(std::rc::Rc<u8>);

    let text = String::from("tea");
    let map = subject::DashMap::new();
    map.insert(text.as_str(), Local(7.into()));
    assert_eq!(map.remove("tea").map(|(key, value)| (key, *value.0)), Some(("tea", 7)));
}
