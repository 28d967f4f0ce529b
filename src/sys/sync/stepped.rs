//! Real atomics that call a hook before each access, so that a test can stop a thread at any step.

use std::cell::RefCell;
use std::sync::atomic::{self, Ordering, Ordering::Relaxed};

type Hook = Box<dyn FnMut()>;

thread_local!(static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) });

/// Sets what this thread does before each of the cache's atomic accesses.
pub fn before_each_step(hook: Option<Hook>) {
    HOOK.set(hook);
}

fn step() {
    let _ = HOOK.try_with(|hook| hook.borrow_mut().as_mut().map(|hook| hook()));
}

macro_rules! stepped {
    ($name:ident$(<$generic:ident>)? holds $value:ty $(, and has $($method:ident),+)?) => {
        pub(crate) struct $name$(<$generic>)?(atomic::$name$(<$generic>)?);

        impl$(<$generic>)? Default for $name$(<$generic>)? {
            fn default() -> Self {
                Self(Default::default())
            }
        }

        #[allow(dead_code, reason = "not every type is used in every way")]
        impl$(<$generic>)? $name$(<$generic>)? {
            pub(crate) const fn new(value: $value) -> Self {
                Self(atomic::$name::new(value))
            }

            pub(crate) fn load(&self, order: Ordering) -> $value {
                step();
                self.0.load(order)
            }

            pub(crate) fn store(&self, value: $value, order: Ordering) {
                step();
                self.0.store(value, order);
            }

            pub(crate) fn swap(&self, value: $value, order: Ordering) -> $value {
                step();
                self.0.swap(value, order)
            }

            pub(crate) fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                step();
                self.0.compare_exchange(old, new, success, failure)
            }

            pub(crate) fn fetch_update(
                &self,
                set: Ordering,
                fetch: Ordering,
                mut change: impl FnMut($value) -> Option<$value>,
            ) -> Result<$value, $value> {
                step();
                self.0.fetch_update(set, fetch, |old| change(old).inspect(|_| step()))
            }

            $($(pub(crate) fn $method(&self, value: $value, order: Ordering) -> $value {
                step();
                self.0.$method(value, order)
            })+)?
        }
    };
}

stepped!(AtomicBool holds bool, and has fetch_or);
stepped!(AtomicI64 holds i64, and has fetch_add);
stepped!(AtomicPtr<T> holds *mut T);
stepped!(AtomicU8 holds u8);
stepped!(AtomicU16 holds u16, and has fetch_sub);
stepped!(AtomicU32 holds u32, and has fetch_add);
stepped!(AtomicU64 holds u64, and has fetch_add, fetch_sub, fetch_and, fetch_or, fetch_xor);
stepped!(AtomicUsize holds usize, and has fetch_add, fetch_sub);

/// Fails the test when an allocation is read after its end. Its memory is kept for that purpose.
pub(crate) struct Canary {
    alive: atomic::AtomicBool,
}

impl Canary {
    pub(crate) fn new() -> Self {
        Self { alive: true.into() }
    }

    pub(crate) fn check(&self) {
        assert!(self.alive.load(Relaxed), "read after free");
    }

    pub(crate) fn kill(&self) {
        assert!(self.alive.swap(false, Relaxed), "freed twice");
    }
}
