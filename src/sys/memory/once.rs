//! A box that is set once, and that nobody waits for: racers each build a value, and one is kept.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::{Arc, OnceLock};

use crate::sys::sync::{AcqRel, Acquire, AtomicPtr, Relaxed};

pub(crate) struct OnceBox<T> {
    /// Null, or an `Arc` that stays until `self` is dropped.
    value: AtomicPtr<T>,
    /// `Send` and `Sync` under the same bounds as the standard library's cell.
    owns: PhantomData<OnceLock<T>>,
}

impl<T> Default for OnceBox<T> {
    fn default() -> Self {
        Self { value: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }
}

impl<T> OnceBox<T> {
    #[cfg(not(loom))]
    pub(crate) const fn new() -> Self {
        Self { value: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        // Acquire: pairs with the exchange in `set`, so the value is fully built.
        // SAFETY: the pointer is null, or a box that lives as long as `self`.
        unsafe { self.value.load(Acquire).as_ref() }
    }

    /// A reference that may outlive `self`.
    pub(crate) fn share(&self) -> Option<Arc<T>>
    where
        T: Send + Sync,
    {
        self.get()?;
        let value = self.value.load(Relaxed);
        // SAFETY: the pointer came from `Arc::into_raw`, and `self` keeps one count.
        Some(Arc::clone(&ManuallyDrop::new(unsafe { Arc::from_raw(value) })))
    }

    #[inline]
    pub(crate) fn get_or_init(&self, build: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| self.set(build))
    }

    #[cold]
    fn set(&self, build: impl FnOnce() -> T) -> &T {
        let ours = Arc::into_raw(Arc::new(build())).cast_mut();
        // Release publishes our value, and Acquire receives the winner's.
        let kept = match self.value.compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire) {
            Ok(_) => ours,
            Err(theirs) => {
                // SAFETY: our box was never shared.
                drop(unsafe { Arc::from_raw(ours) });
                theirs
            }
        };
        // SAFETY: the box that was kept lives as long as `self`.
        unsafe { &*kept }
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        let value = self.value.load(Relaxed);
        if !value.is_null() {
            // SAFETY: we own one count of the `Arc`, and `&mut self` shows that no borrow of it remains.
            drop(unsafe { Arc::from_raw(value) });
        }
    }
}
