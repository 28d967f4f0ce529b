//! The nodes that do not fit in their bucket: an array of words that never changes once shared.
//!
//! A bucket's spill word points to the current array. Each change makes a new one, and an array is
//! never installed twice, so comparing addresses in the epoch shows that nothing has happened.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::ptr::NonNull;

use super::word::{FLAGS, Word};
use crate::sys::memory;
use crate::sys::sync::Canary;

/// Set while an insert is on its way into this array (`insert.rs`).
const OPEN: usize = 0b100;

/// The start of an array. `len` words follow it.
#[repr(C, align(8))]
struct Head {
    len: usize,
    canary: Canary,
}

fn layout(len: usize) -> Layout {
    let words = Layout::array::<Word>(len).and_then(|words| Layout::new::<Head>().extend(words));
    words.expect("a spill is smaller than its nodes").0
}

/// The value of a spill word, whose array stays readable for `'p`.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Spill<'p> {
    word: Word,
    readable: PhantomData<&'p [Word]>,
}

impl<'p> Spill<'p> {
    /// No array, in a word that has had one.
    pub(super) const EMPTY: Self = Self { word: Word::EMPTY, readable: PhantomData };

    /// # Safety
    ///
    /// `word` was read from a spill word, and its array is not freed during `'p`.
    #[inline]
    pub(super) unsafe fn from_word(word: Word) -> Self {
        Self { word, readable: PhantomData }
    }

    /// Makes an array of `len` words, which lives until [`Spill::free`].
    pub(super) fn allocate(len: usize, mut words: impl Iterator<Item = Word>) -> Self {
        let head = memory::allocate(layout(len)).cast::<Head>();
        // SAFETY: the block has room for a head, and for `len` words straight after it.
        unsafe {
            head.write(Head { len, canary: Canary::new() });
            for index in 0..len {
                let word = words.next().expect("there are `len` words");
                head.add(1).cast::<Word>().add(index).write(word);
            }
        }
        Self { word: Word(head.as_ptr().cast()), readable: PhantomData }
    }

    /// Frees the array, if there is one, but not its nodes.
    ///
    /// # Safety
    ///
    /// No thread reads the array again.
    pub(super) unsafe fn free(self) {
        if let Some(head) = self.head() {
            // SAFETY: the array is still readable, and `allocate` made it with this layout.
            unsafe {
                head.as_ref().canary.kill();
                memory::release(head.cast(), layout(head.as_ref().len));
            }
        }
    }

    #[inline]
    fn head(self) -> Option<NonNull<Head>> {
        NonNull::new(self.word.0.map_addr(|address| address & !FLAGS).cast())
    }

    pub(super) fn word(self) -> Word {
        self.word
    }

    #[inline]
    pub(super) fn words(self) -> &'p [Word] {
        let Some(head) = self.head() else { return &[] };
        // SAFETY: the array is readable for `'p`, and `allocate` wrote `len` words after its head.
        unsafe {
            head.as_ref().canary.check();
            std::slice::from_raw_parts(head.add(1).cast().as_ptr(), head.as_ref().len)
        }
    }

    pub(super) fn has_array(self) -> bool {
        self.head().is_some()
    }

    pub(super) fn is_open(self) -> bool {
        self.word.0.addr() & OPEN != 0
    }

    pub(super) fn opened(self) -> Self {
        Self { word: Word(self.word.0.map_addr(|address| address | OPEN)), ..self }
    }
}
