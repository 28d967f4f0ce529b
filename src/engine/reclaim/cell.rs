//! An optional value that threads read under a guard while others replace it.

use std::marker::PhantomData;
use std::ptr;

use super::domain::Guard;
use crate::sys::sync::{AcqRel, Acquire, AtomicPtr, Relaxed};

/// Every guard given to one cell must be of one domain, and dropping a `T` must run no user code.
pub(crate) struct GuardedCell<T: Send + Sync + 'static> {
    /// Null or a box, which is freed a grace period after it is replaced.
    value: AtomicPtr<T>,
    owns: PhantomData<T>,
}

impl<T: Send + Sync + 'static> GuardedCell<T> {
    pub(crate) fn empty() -> Self {
        Self { value: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }

    #[inline]
    pub(crate) fn get<'p>(&'p self, _: &'p Guard) -> Option<&'p T> {
        // Acquire: pairs with the swap in `set`, so the value is fully built.
        // SAFETY: a box that is reached under a guard outlives that guard.
        unsafe { self.value.load(Acquire).as_ref() }
    }

    pub(crate) fn set(&self, value: Option<T>, guard: &Guard) {
        let new = value.map_or(ptr::null_mut(), |value| Box::into_raw(Box::new(value)));
        // Release publishes the new value, and Acquire receives the old one to drop it.
        let old = self.value.swap(new, AcqRel);
        if !old.is_null() {
            // SAFETY: the swap made the box unreachable, and gave it to us alone.
            unsafe { guard.retire(old, |old| drop(Box::from_raw(old))) }
        }
    }
}

impl<T: Send + Sync + 'static> Drop for GuardedCell<T> {
    fn drop(&mut self) {
        let value = self.value.load(Relaxed);
        if !value.is_null() {
            // SAFETY: we own the box, and `&mut self` shows that no borrow of it remains.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}
