//! A lock that has only `try_lock`, so that no thread ever blocks on it.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use crate::sys::sync::{Acquire, AtomicU8, Relaxed, Release, UnsafeCell};

/// Why a shard is claimed. A writer that collides with another writer switches shards permanently, so
/// that threads settle on shards of their own. One that collides with maintenance keeps its usual shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Writer = 1,
    Maintenance = 2,
}

const FREE: u8 = 0;

pub(crate) struct Claimable<T> {
    holder: AtomicU8,
    /// Touched only by the thread that has set `holder`.
    value: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the value, as with a mutex.
unsafe impl<T: Send> Sync for Claimable<T> {}

impl<T> Claimable<T> {
    pub(crate) fn new(value: T) -> Self {
        Self { holder: AtomicU8::new(FREE), value: UnsafeCell::new(value) }
    }

    /// A hint, which unlike a failed claim does not take the cache line from its holder.
    #[inline]
    pub(crate) fn seems_free(&self) -> bool {
        self.holder.load(Relaxed) == FREE
    }

    /// Claims the value, or says who has it.
    #[inline]
    pub(crate) fn try_claim(&self, role: Role) -> Result<Claim<'_, T>, Role> {
        // Acquire: pairs with the Release in `Claim::drop`, so we see the last holder's changes.
        match self.holder.compare_exchange(FREE, role as u8, Acquire, Relaxed) {
            Ok(_) => Ok(Claim { of: self, exclusive: PhantomData }),
            Err(holder) if holder == Role::Writer as u8 => Err(Role::Writer),
            Err(_) => Err(Role::Maintenance),
        }
    }
}

pub(crate) struct Claim<'a, T> {
    of: &'a Claimable<T>,
    exclusive: PhantomData<&'a mut T>,
}

impl<T> Deref for Claim<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we hold the claim.
        self.of.value.with_mut(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for Claim<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the claim, and `&mut self` shows that this is the only borrow.
        self.of.value.with_mut(|value| unsafe { &mut *value })
    }
}

impl<T> Drop for Claim<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // Release: pairs with the Acquire in `try_claim`.
        self.of.holder.store(FREE, Release);
    }
}
