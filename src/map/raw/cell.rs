//! A map's key and value, behind their lock.
//!
//! | Field | May be read by | May be changed by |
//! |---|---|---|
//! | key | a comparer, or a holder of the lock | the writer, once it has closed the lock |
//! | value | a holder of the lock | the writer |
//!
//! The key is there until the lock is closed for good, and the value too unless it says vacant.

use std::mem::MaybeUninit;

use super::lock::Lock;
use crate::sync::UnsafeCell;

#[repr(C)]
pub(crate) struct Cell<K, V> {
    pub(super) lock: Lock,
    key: UnsafeCell<MaybeUninit<K>>,
    value: UnsafeCell<MaybeUninit<V>>,
}

// SAFETY: the lock makes it as a `RwLock<(K, V)>`.
unsafe impl<K: Send + Sync, V: Send + Sync> Sync for Cell<K, V> {}

impl<K, V> Cell<K, V> {
    /// Makes a cell that the caller holds for writing.
    #[inline]
    pub(super) fn new(key: K, value: Option<V>) -> Self {
        Self {
            lock: Lock::held(value.is_none()),
            key: UnsafeCell::new(MaybeUninit::new(key)),
            value: UnsafeCell::new(value.map_or(MaybeUninit::uninit(), MaybeUninit::new)),
        }
    }

    /// Takes apart a cell that was never shared.
    pub(super) fn into_parts(self) -> (K, Option<V>) {
        // SAFETY: `new` gave us the lock.
        unsafe { self.empty() }
    }

    /// # Safety
    ///
    /// The caller may read the key for as long as it keeps the result.
    #[inline]
    pub(super) unsafe fn key(&self) -> &K {
        // SAFETY: the caller's promise.
        self.key.with(|key| unsafe { (*key).assume_init_ref() })
    }

    /// # Safety
    ///
    /// There is a value, which the caller may read for as long as it keeps the result.
    #[inline]
    pub(super) unsafe fn value(&self) -> &V {
        // SAFETY: the caller's promise.
        self.value.with(|value| unsafe { (*value).assume_init_ref() })
    }

    /// Where the value is or would be, for the writer.
    #[inline]
    pub(super) fn value_ptr(&self) -> *mut V {
        self.value.with_mut(|value| value.cast())
    }

    /// # Safety
    ///
    /// The caller is the writer, and has no borrow of the key.
    pub(super) unsafe fn replace_key(&self, key: K) -> K {
        self.lock.close();
        // SAFETY: the lock is closed, and the last comparer has left.
        let old = self.key.with_mut(|old| unsafe { old.cast::<K>().replace(key) });
        self.lock.reopen();
        old
    }

    /// Closes the lock for good, and moves out what the cell holds.
    ///
    /// # Safety
    ///
    /// The caller is the writer, with no borrow of the key or value, and empties the cell once.
    pub(super) unsafe fn empty(&self) -> (K, Option<V>) {
        self.lock.close();
        // SAFETY: no comparer is left or can come, and a closed cell drops nothing.
        unsafe {
            let value = self.lock.has_value().then(|| self.value_ptr().read());
            (self.key.with_mut(|key| key.cast::<K>().read()), value)
        }
    }
}

impl<K, V> Drop for Cell<K, V> {
    fn drop(&mut self) {
        if !self.lock.is_closed() {
            // SAFETY: we have the cell to ourselves, and it still has its key. Leaked guards end here.
            drop(unsafe { self.empty() });
        }
    }
}
