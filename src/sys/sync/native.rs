//! The primitives of a normal build.

#[cfg(secondhand_steps)]
pub(crate) use super::stepped::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
    Canary,
};
pub(crate) use std::sync::atomic::fence;
#[cfg(not(secondhand_steps))]
pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize,
};
pub(crate) use std::sync::{Condvar, Mutex, MutexGuard};

pub(crate) mod thread {
    pub(crate) use std::thread::{
        Builder, JoinHandle, Thread, current, park, park_timeout, yield_now,
    };
}

/// Declares a thread-local value with a constant initialiser.
macro_rules! per_thread {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        std::thread_local!($(#[$doc])* static $name: $type = const { $value });
    };
}

/// Declares a process-wide value with a constant initialiser.
macro_rules! per_process {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
        $(#[$doc])* static $name: $type = $value;
    };
}

/// An array of values that are not `Copy`, for the initialiser of one of those.
macro_rules! array_of {
    ($value:expr; $len:expr) => {
        [const { $value }; $len]
    };
}

pub(crate) use std::hint::spin_loop;

pub(crate) use {array_of, per_process, per_thread};

/// Stands between a `SeqCst` write and a `SeqCst` read. They need nothing more here; loom treats
/// them as `AcqRel`, and needs a fence to see the order that they have.
#[inline]
pub(crate) fn between_seq_cst() {}

/// `std::cell::UnsafeCell` with the interface of loom's.
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    #[inline]
    pub(crate) fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
        access(self.0.get())
    }

    #[inline]
    pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
        access(self.0.get())
    }
}

/// Lets a checker see the reads and the end of a shared allocation. Here it is nothing.
#[cfg(not(secondhand_steps))]
pub(crate) struct Canary;

#[cfg(not(secondhand_steps))]
impl Canary {
    #[inline]
    pub(crate) fn new() -> Self {
        Self
    }

    #[inline]
    pub(crate) fn check(&self) {}

    #[inline]
    pub(crate) fn kill(&self) {}
}
