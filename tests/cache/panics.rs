//! A panic at the nth call of each kind of user code, for every n.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use secondhand::{Cache, Clock, ClockWaker, ManualClock, Op, Options, Sweeper};

use crate::support::{Modulo, eventually, ms};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Code {
    Hash,
    Eq,
    Clone,
    Drop,
    Weigher,
    Expiry,
    Listener,
    Clock,
    Closure,
}

/// What has happened to one key or value.
#[derive(Clone, Copy, Default)]
struct Fate {
    notices: u8,
    drops: u8,
}

struct Fuse {
    code: Code,
    calls_left: AtomicI64,
    fates: Mutex<Vec<Fate>>,
}

impl Fuse {
    fn burn(&self, code: Code) {
        if code == self.code && self.calls_left.fetch_sub(1, SeqCst) == 0 {
            // This skips the panic hook, and so prints nothing.
            resume_unwind(Box::new(code));
        }
    }

    fn item(self: &Arc<Self>, number: u64) -> Item {
        let mut fates = self.fates.lock().unwrap();
        fates.push(Fate::default());
        Item { number, id: fates.len() - 1, fuse: Arc::clone(self) }
    }
}

/// Serves as both key and value.
struct Item {
    number: u64,
    id: usize,
    fuse: Arc<Fuse>,
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.fuse.burn(Code::Hash);
        self.number.hash(state);
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.fuse.burn(Code::Eq);
        self.number == other.number
    }
}

impl Eq for Item {}

impl Clone for Item {
    fn clone(&self) -> Self {
        self.fuse.burn(Code::Clone);
        self.fuse.item(self.number)
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        self.fuse.fates.lock().unwrap()[self.id].drops += 1;
        self.fuse.burn(Code::Drop);
    }
}

struct FusedClock(ManualClock, Arc<Fuse>);

impl Clock for FusedClock {
    fn now(&self) -> Duration {
        self.1.burn(Code::Clock);
        self.0.now()
    }

    fn subscribe(&self, waker: ClockWaker) {
        self.0.subscribe(waker);
    }
}

type Items = Cache<Item, Item, Modulo>;

fn build(fuse: &Arc<Fuse>, clock: &ManualClock, sweeper: Sweeper) -> Items {
    Cache::builder()
        .max_capacity(14)
        .hasher(Modulo(3))
        .sweeper(sweeper)
        .clock(FusedClock(clock.clone(), Arc::clone(fuse)))
        .weigher(|key: &Item, _| {
            key.fuse.burn(Code::Weigher);
            if key.number == 99 { 99 } else { 1 + key.number % 2 }
        })
        .expire_after(|key, _| {
            key.fuse.burn(Code::Expiry);
            (key.number % 4 == 0).then_some(ms(5))
        })
        .on_removal(|_, value: &Item, _| {
            value.fuse.fates.lock().unwrap()[value.id].notices += 1;
            value.fuse.burn(Code::Listener);
        })
        .build()
}

/// Makes every kind of call, and returns the values that are known to have been stored.
fn exercise(cache: &Items, fuse: &Arc<Fuse>, clock: &ManualClock) -> Vec<usize> {
    let stored = Mutex::new(Vec::new());
    let attempt = |call: &dyn Fn()| {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(call)) {
            assert_eq!(panic.downcast_ref(), Some(&fuse.code), "a panic that is not ours");
        }
    };
    let insert = |key, options| {
        attempt(&|| {
            let value = fuse.item(0);
            let id = value.id;
            if cache.insert_with(fuse.item(key), value, options).is_stored() {
                stored.lock().unwrap().push(id);
            }
        });
    };
    let decide = |result| {
        fuse.burn(Code::Closure);
        result
    };
    (0..12).chain([11, 10, 99]).for_each(|key| insert(key, Options::new()));
    insert(1, Options::new().pinned());
    attempt(&|| _ = cache.insert_if_absent(fuse.item(1), fuse.item(0)));
    attempt(&|| _ = cache.get_with_ttl(&fuse.item(1)));
    attempt(&|| {
        _ = cache.compute(fuse.item(1), |_| {
            if decide(true) { Op::Insert(fuse.item(0)) } else { Op::Keep }
        })
    });
    attempt(&|| _ = cache.set_ttl(&fuse.item(10), ms(1)));
    attempt(&|| _ = cache.remove_if(&fuse.item(11), |_, _| decide(true)));
    attempt(&|| _ = (cache.iter().count(), cache.hottest(2)));
    attempt(&|| clock.advance(ms(5)));
    attempt(&|| _ = cache.remove_expired());
    attempt(&|| cache.retain(|key, _| decide(key.number % 3 == 0)));
    attempt(&|| _ = cache.evict(1));
    (0..6).for_each(|key| insert(key, Options::new()));
    attempt(&|| cache.set_capacity(5));
    attempt(&|| cache.run_pending_tasks());
    stored.into_inner().unwrap()
}

/// Returns whether there was a call number `nth` to panic in.
fn survives(code: Code, nth: i64, sweeper: Sweeper) -> bool {
    let fuse = Arc::new(Fuse { code, calls_left: nth.into(), fates: Mutex::default() });
    let clock = ManualClock::new();
    let cache = build(&fuse, &clock, sweeper);
    let mut stored = exercise(&cache, &fuse, &clock);
    let has_blown = fuse.calls_left.swap(-1, SeqCst) < 0;
    let context = format!("{code:?} call {nth}");
    let fate = |id: usize| fuse.fates.lock().unwrap()[id];

    // This waits for every shard, so it returns only if none was lost.
    cache.run_pending_tasks();
    let weights = Vec::from_iter(cache.keys().map(|key| cache.get_ref(&key).unwrap().weight()));
    assert_eq!((cache.len(), cache.weight()), (weights.len(), weights.iter().sum()), "{context}");

    cache.clear();
    let last = fuse.item(0);
    stored.push(last.id);
    cache.insert(fuse.item(0), last);
    clock.advance(ms(5));
    if sweeper == Sweeper::Manual {
        cache.run_pending_tasks();
    }
    eventually("all are dropped", || fuse.fates.lock().unwrap().iter().all(|fate| fate.drops > 0));
    drop(cache);
    assert!(stored.into_iter().all(|id| fate(id).notices == 1), "{context}");
    assert!(
        fuse.fates.lock().unwrap().iter().all(|fate| fate.drops == 1 && fate.notices <= 1),
        "{context}"
    );
    has_blown
}

fn survives_every_call(code: Code, sweeper: Sweeper) {
    let calls = (0..).take_while(|nth| survives(code, *nth, sweeper)).count();
    assert!(calls > 3, "{code:?} was called only {calls} times");
}

#[test]
fn the_cache_survives_a_panic_in_any_call_of_user_code() {
    use Code::*;
    for code in [Hash, Eq, Clone, Drop, Weigher, Expiry, Listener, Clock, Closure] {
        survives_every_call(code, Sweeper::Manual);
    }
}

#[test]
fn the_sweeper_survives_a_panic_in_any_call_that_it_may_make() {
    for code in [Code::Drop, Code::Listener, Code::Clock] {
        survives_every_call(code, Sweeper::Dedicated);
    }
}
