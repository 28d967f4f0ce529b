//! Nodes that have left the index, kept in batches until their grace period has passed.
//!
//! One `Garbage` serves one index: it takes that index's nodes, and is given that index's domain.

use std::collections::VecDeque;
use std::mem::{self, ManuallyDrop};
use std::ops::Deref;

use super::period::Period;
use super::{Domain, Pin};

/// A node that only its holder can free, but that readers may still be using.
///
/// It may be read without a pin. Dropping it leaks the node: give it to [`Garbage::push`].
#[must_use]
pub(crate) struct Unlinked<N>(ManuallyDrop<N>);

impl<N> Unlinked<N> {
    /// Takes a node that new readers can no longer reach.
    pub(crate) fn new(node: N) -> Self {
        Self(ManuallyDrop::new(node))
    }
}

impl<N> Deref for Unlinked<N> {
    type Target = N;

    fn deref(&self) -> &N {
        &self.0
    }
}

pub(crate) struct Garbage<N> {
    open: Vec<Unlinked<N>>,
    /// Oldest first.
    sealed: VecDeque<(Period, Vec<Unlinked<N>>)>,
    sealed_len: usize,
}

impl<N> Default for Garbage<N> {
    fn default() -> Self {
        Self { open: Vec::new(), sealed: VecDeque::new(), sealed_len: 0 }
    }
}

impl<N> Garbage<N> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.open.len() + self.sealed_len
    }

    /// Adds a node to the open batch, and returns that batch's length.
    #[inline]
    pub(crate) fn push(&mut self, node: Unlinked<N>) -> usize {
        self.open.push(node);
        self.open.len()
    }

    /// Starts the grace period of the open batch.
    pub(crate) fn seal(&mut self, pin: &Pin) {
        if !self.open.is_empty() {
            let next = Vec::with_capacity(self.open.len());
            self.sealed_len += self.open.len();
            self.sealed.push_back((pin.start_grace(), mem::replace(&mut self.open, next)));
        }
    }

    /// Takes the oldest batch, if no reader can hold any of its nodes.
    pub(crate) fn take_ripe(&mut self, domain: &Domain) -> Option<Vec<N>> {
        if !domain.periods().has_passed(self.sealed.front()?.0) {
            return None;
        }
        let (_, batch) = self.sealed.pop_front()?;
        self.sealed_len -= batch.len();
        Some(batch.into_iter().map(|node| ManuallyDrop::into_inner(node.0)).collect())
    }

    /// Takes every node at once. Each pin borrows the domain's owner, so none is left to wait for.
    pub(crate) fn take_all(&mut self, _: &mut Domain) -> impl Iterator<Item = N> + use<N> {
        let Self { open, sealed, .. } = mem::take(self);
        let batches = sealed.into_iter().map(|(_, batch)| batch).chain([open]);
        batches.flatten().map(|node| ManuallyDrop::into_inner(node.0))
    }

    /// Gives back the room that a burst left unused.
    pub(crate) fn shrink(&mut self) {
        self.open.shrink_to_fit();
        self.sealed.shrink_to_fit();
    }
}
