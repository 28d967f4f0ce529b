//! A map's entry: a lock, a key and a value.
//!
//! | Field | May be read by | May be changed by |
//! |---|---|---|
//! | key | a holder of the lock, or of the segment's mutex | the writer, under the segment's mutex |
//! | value | a holder of the lock | the writer |
//!
//! The key is there for as long as the node is linked, and the value too unless the writer knows otherwise.

use std::alloc::Layout;
use std::mem::{self, MaybeUninit};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::NonNull;

use super::lock::Lock;
use crate::sys::callback::catch_panic;
use crate::sys::memory;
use crate::sys::sync::UnsafeCell;

/// A node without its types. It points to the whole node, whose first field is the lock.
pub(super) type NodePtr = NonNull<Lock>;

/// Tells a node from the others that are linked at the same time. It gives no access to the node.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct NodeId(usize);

impl NodeId {
    #[inline]
    pub(super) fn of(node: NodePtr) -> Self {
        Self(node.addr().get())
    }
}

/// All that a table must know of its nodes' types.
pub(super) struct NodeType {
    pub(super) layout: Layout,
    /// Drops the key and value of a linked node that the caller has to itself, if they have destructors.
    pub(super) drop_contents: Option<unsafe fn(NodePtr)>,
}

#[repr(C)]
pub(super) struct Node<K, V> {
    pub(super) lock: Lock,
    key: UnsafeCell<MaybeUninit<K>>,
    value: UnsafeCell<MaybeUninit<V>>,
}

impl<K, V> Node<K, V> {
    pub(super) const TYPE: &'static NodeType = &NodeType {
        layout: Layout::new::<Self>(),
        drop_contents: if mem::needs_drop::<(K, V)>() { Some(Self::drop_contents) } else { None },
    };

    /// Allocates a node that is closed and empty.
    #[inline]
    pub(super) fn allocate() -> NodePtr {
        let key = UnsafeCell::new(MaybeUninit::uninit());
        let value = UnsafeCell::new(MaybeUninit::uninit());
        NonNull::from(Box::leak(Box::new(Self { lock: Lock::closed(), key, value }))).cast()
    }

    /// # Safety
    ///
    /// The node has these types, and is not freed during `'n`.
    #[inline]
    pub(super) unsafe fn at<'n>(node: NodePtr) -> &'n Self {
        // SAFETY: the caller's promise.
        unsafe { node.cast().as_ref() }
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

    /// Where the key is or would be, for one who may change it.
    #[inline]
    pub(super) fn key_ptr(&self) -> *mut K {
        self.key.with_mut(|key| key.cast())
    }

    /// Where the value is or would be, for one who may change it.
    #[inline]
    pub(super) fn value_ptr(&self) -> *mut V {
        self.value.with_mut(|value| value.cast())
    }

    /// Moves out the key, and the value if `has_value`.
    ///
    /// # Safety
    ///
    /// Those are there, nobody else can read them, and they are not used again.
    #[inline]
    pub(super) unsafe fn take(&self, has_value: bool) -> (K, Option<V>) {
        // SAFETY: the caller's promise.
        unsafe { (self.key_ptr().read(), has_value.then(|| self.value_ptr().read())) }
    }

    /// # Safety
    ///
    /// See [`NodeType::drop_contents`]. Guards that were leaked end here.
    unsafe fn drop_contents(node: NodePtr) {
        // SAFETY: the caller's promise. A guard can be leaked with no value only while it is vacant.
        discard(unsafe { Self::at(node).take(!node.as_ref().is_vacant()) });
    }
}

/// # Safety
///
/// No thread can reach the node, which has this layout.
pub(super) unsafe fn free_node(node: NodePtr, layout: Layout) {
    // SAFETY: the caller's promise.
    unsafe {
        node.as_ref().canary.kill();
        memory::release(node.cast(), layout);
    }
}

/// Drops an entry's contents that nobody has asked for. A panic in either destructor goes no further.
#[inline]
pub(super) fn discard<K, V>((key, value): (K, V)) {
    catch_panic(|| drop(key));
    catch_panic(|| drop(value));
}

/// Drops two values, and then passes on the first panic. A second one during that would abort the process.
#[inline]
pub(in crate::map) fn drop_in_turn<K, V>((key, value): (K, V)) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| drop(key))) {
        catch_panic(|| drop(value));
        resume_unwind(panic);
    }
}
