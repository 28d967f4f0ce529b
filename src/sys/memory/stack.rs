//! A lock-free stack that any thread may push onto, and that is only ever emptied as a whole.
//!
//! It is a Treiber stack without `pop`. No thread reads a node that is still on the stack, so there
//! is no ABA problem, and nodes need no deferred reclamation.

use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use crate::sys::sync::{Acquire, AtomicPtr, Canary, Relaxed, Release};

pub(crate) struct Stack<T> {
    /// Null, or the newest of a list of boxes that the stack owns.
    top: AtomicPtr<Node<T>>,
    /// Values move between threads but are never shared, so the bounds are those of a mutex.
    owns: PhantomData<std::sync::Mutex<T>>,
}

struct Node<T> {
    value: T,
    next: *mut Self,
    canary: Canary,
}

impl<T> Default for Stack<T> {
    fn default() -> Self {
        Self { top: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }
}

impl<T> Stack<T> {
    #[cfg(not(loom))]
    pub(crate) const fn new() -> Self {
        Self { top: AtomicPtr::new(ptr::null_mut()), owns: PhantomData }
    }

    #[cfg(loom)]
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn push(&self, value: T) {
        let node = Node { value, next: ptr::null_mut(), canary: Canary::new() };
        let node = Box::into_raw(Box::new(node));
        let link = |top| {
            // SAFETY: no other thread can reach the box until the exchange succeeds.
            unsafe { (*node).next = top };
            Some(node)
        };
        // Release: pairs with the Acquire in `take_all`. Later pushes continue the release sequence.
        let _ = self.top.fetch_update(Release, Relaxed, link);
    }

    /// Empties the stack, and returns its values, newest first. They include every value whose push
    /// happened before this call, unless another call took it. An empty stack is not written to.
    pub(crate) fn take_all(&self) -> impl Iterator<Item = T> + use<T> {
        if self.is_empty() {
            return Drain(ptr::null_mut());
        }
        // Acquire: pairs with the Release in `push`, so the nodes are fully built.
        Drain(self.top.swap(ptr::null_mut(), Acquire))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.top.load(Relaxed).is_null()
    }
}

impl<T> Drop for Stack<T> {
    fn drop(&mut self) {
        drop(self.take_all());
    }
}

/// Owns a list of boxes that has been taken off a stack.
struct Drain<T>(*mut Node<T>);

impl<T> Iterator for Drain<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let node = NonNull::new(self.0)?;
        // SAFETY: `push` made the box, the swap in `take_all` made us its only owner, and we move
        // past it here.
        let node = unsafe { Box::from_raw(node.as_ptr()) };
        node.canary.check();
        self.0 = node.next;
        Some(node.value)
    }
}

impl<T> Drop for Drain<T> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::rc::Rc;

    use super::*;

    #[test]
    fn values_that_nobody_takes_are_dropped() {
        let stack = Stack::default();
        let value = Rc::new(());
        (0..3).for_each(|_| stack.push(Rc::clone(&value)));
        assert!(stack.take_all().next().is_some());
        assert!(stack.is_empty());
        assert_eq!(Rc::strong_count(&value), 1);

        stack.push(Rc::clone(&value));
        drop(stack);
        assert_eq!(Rc::strong_count(&value), 1);
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::sys::sync::{model, spawn};

    #[test]
    fn each_pushed_value_is_taken_once() {
        model(3, || {
            let stack = Arc::new(Stack::default());
            let pushers = [1, 2].map(|value| {
                let stack = Arc::clone(&stack);
                spawn(move || stack.push(value))
            });
            stack.push(3);
            let mut taken = Vec::from_iter(stack.take_all());
            assert!(taken.contains(&3));
            pushers.into_iter().for_each(|pusher| pusher.join().unwrap());
            taken.extend(stack.take_all());
            taken.sort_unstable();
            assert_eq!(taken, [1, 2, 3]);
        });
    }
}
