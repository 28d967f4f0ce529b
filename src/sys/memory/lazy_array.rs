//! An array that grows without end and without waiting, whose items never move.

use super::OnceBox;
use crate::sys::sync::sized;

const FIRST_CHUNK: usize = sized(64, 2);
const LATER_CHUNK: usize = sized(1_024, 2);

/// Each item is made by whoever first needs it, and stays until the array is dropped.
pub(crate) struct LazyArray<T, const LEN: usize = FIRST_CHUNK> {
    items: [OnceBox<T>; LEN],
    next: OnceBox<LazyArray<T, LATER_CHUNK>>,
}

impl<T, const LEN: usize> Default for LazyArray<T, LEN> {
    fn default() -> Self {
        Self { items: std::array::from_fn(|_| OnceBox::default()), next: OnceBox::default() }
    }
}

impl<T, const LEN: usize> LazyArray<T, LEN> {
    /// An item that has been made, if it is in the first two chunks, which need no loop to reach.
    #[inline(always)]
    pub(crate) fn get_quickly(&self, index: usize) -> Option<&T> {
        if let Some(item) = self.items.get(index) {
            return item.get();
        }
        super::rarely();
        self.next.get()?.items.get(index - LEN)?.get()
    }

    /// Each place in order, with its item if that has been made. It ends after the last chunk.
    #[inline]
    pub(crate) fn iter(&self) -> impl Iterator<Item = Option<&T>> {
        let later = std::iter::successors(self.next.get(), |chunk| chunk.next.get());
        self.items.iter().chain(later.flat_map(|chunk| &chunk.items)).map(OnceBox::get)
    }

    pub(crate) fn cell(&self, index: usize) -> &OnceBox<T> {
        match self.items.get(index) {
            Some(cell) => cell,
            None => self.next.get_or_init(LazyArray::default).cell(index - LEN),
        }
    }
}
