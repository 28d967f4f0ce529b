//! Parallel iterators over a read-only view.

use rayon::iter::IntoParallelIterator;

use super::map::{Iter, OwningIter, Source};
use crate::map::read_only::ReadOnlyView;
use crate::map::refs::RefMulti;

impl<K: Send, V: Send, S> IntoParallelIterator for ReadOnlyView<K, V, S> {
    type Iter = OwningIter<K, V>;
    type Item = (K, V);

    fn into_par_iter(self) -> Self::Iter {
        self.into_inner().into_par_iter()
    }
}

impl<'a, K: Send + Sync, V: Send + Sync, S> IntoParallelIterator for &'a ReadOnlyView<K, V, S> {
    type Iter = Iter<'a, K, V>;
    type Item = RefMulti<'a, K, V>;

    fn into_par_iter(self) -> Self::Iter {
        Iter(Source::ReadOnly(&self.frozen))
    }
}
