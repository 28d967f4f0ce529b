//! Placeholders that are attached to stale entries.
//!
//! A stale entry keeps its key's slot, so the placeholder of a load cannot have it. The placeholder is
//! *attached* to the entry instead, and counts as being in the index while it is. Whoever unlinks the entry
//! takes the placeholder too, unless that very exchange gives the placeholder the slot. Before such an exchange
//! the attachment is *frozen*, so that nobody can detach the placeholder or attach another.

use super::find::Found;
use super::view::View;
use super::word::{Mark, Word};
use crate::engine::node::{NodeRef, OwnedNode, StaleState, Unlinked};

pub(crate) enum Attachment<'p> {
    Open,
    Placeholder(NodeRef<'p>),
    /// The entry has left the index, or is about to.
    Closed,
}

impl View<'_> {
    /// What is attached to a node that was found through this view, if it is one that can be stale.
    pub(crate) fn attachment<'p>(&'p self, found: Found<'p>) -> Option<Attachment<'p>> {
        Some(match found.node().stale_state()?.attached() {
            // SAFETY: the placeholder was in the index at some moment of this guard, as the entry was or later,
            // so it outlives the guard.
            (Some(address), _) => Attachment::Placeholder(unsafe { NodeRef::at(address) }),
            (None, true) => Attachment::Closed,
            (None, false) => Attachment::Open,
        })
    }

    /// Attaches a placeholder for the same key, or hands it back unless the attachment is open. The entry must be
    /// marked as expired, since that is what makes whoever unlinks it look for a placeholder.
    pub(crate) fn attach(&self, stale: Found<'_>, placeholder: OwnedNode) -> Result<(), OwnedNode> {
        let state = stale.node().stale_state().filter(|_| stale.mark() == Mark::Expired);
        if !state.expect("the entry is stale").try_attach(placeholder.node().address()) {
            return Err(placeholder);
        }
        std::mem::forget(placeholder);
        Ok(())
    }

    /// Takes `placeholder` away if it is attached to `stale` and not frozen, and leaves room for another.
    pub(crate) fn detach(&self, stale: Found<'_>, placeholder: NodeRef<'_>) -> Option<Unlinked> {
        if !stale.node().stale_state()?.try_detach(placeholder.address()) {
            return None;
        }
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Some(unsafe { Unlinked::at(placeholder.address()) })
    }

    /// As [`View::remove`], but a placeholder that is attached to `old` takes its slot.
    pub(crate) fn replace_by_attached(&self, old: Found<'_>) -> Option<Unlinked> {
        let state = old.node().stale_state();
        let Some(placeholder) = state.and_then(StaleState::freeze) else { return self.remove(old) };
        if !self.exchange(old, Word::new(placeholder, Mark::Expired)) {
            return None;
        }
        // The attachment was frozen, so the entry still owned that placeholder, which the slot owns from now on.
        state?.disown();
        // SAFETY: our exchange took the node out, so its ownership passes to us alone.
        Some(unsafe { Unlinked::at(old.node().address()) })
    }

    /// Takes the placeholder that an entry which has been unlinked still owns, if there is one.
    pub(crate) fn take_attached(&self, entry: &Unlinked) -> Option<Unlinked> {
        let address = entry.node().stale_state()?.close()?;
        // SAFETY: the entry owned the placeholder, and closing gives it out once.
        Some(unsafe { Unlinked::at(address) })
    }
}
