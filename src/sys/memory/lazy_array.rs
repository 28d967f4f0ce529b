//! An array that grows without end and without waiting, whose items never move.

use super::OnceBox;
use crate::sys::sync::sized;

const CHUNK: usize = sized(64, 2);

/// Each item is made by whoever first needs it, and stays until the array is dropped.
pub(crate) struct LazyArray<T> {
    items: [OnceBox<T>; CHUNK],
    next: OnceBox<Self>,
}

impl<T> Default for LazyArray<T> {
    fn default() -> Self {
        Self { items: std::array::from_fn(|_| OnceBox::default()), next: OnceBox::default() }
    }
}

impl<T> LazyArray<T> {
    /// How many items [`LazyArray::get_inline`] reaches.
    pub(crate) const INLINE: usize = CHUNK;

    /// An item that has been made, if it is among the first, which take one load to reach.
    #[inline]
    pub(crate) fn get_inline(&self, index: usize) -> Option<&T> {
        self.items.get(index)?.get()
    }

    /// Each place in order, with its item if that has been made. It ends after the last chunk.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = Option<&T>> {
        let chunks = std::iter::successors(Some(self), |chunk| chunk.next.get());
        chunks.flat_map(|chunk| &chunk.items).map(OnceBox::get)
    }

    #[inline]
    pub(crate) fn cell(&self, index: usize) -> &OnceBox<T> {
        let chunk = (0..index / CHUNK).fold(self, |chunk, _| chunk.next.get_or_init(Self::default));
        &chunk.items[index % CHUNK]
    }
}
