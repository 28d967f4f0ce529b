//! One limit on the memory of all the bodies that a layer has copied.
//!
//! A body is charged from its first byte until its memory is freed. So the limit covers bodies that are arriving,
//! those that are stored, and those that have left the cache but that a slow client is still reading.

use std::sync::Arc;

use bytes::Bytes;

use crate::sys::sync::{Relaxed, advisory};

pub(in crate::http) struct BodyBudget {
    used: advisory::AtomicU64,
    /// It follows the cache's capacity, which may change.
    limit: Box<dyn Fn() -> u64 + Send + Sync>,
}

impl BodyBudget {
    pub(in crate::http) fn new(limit: impl Fn() -> u64 + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { used: 0.into(), limit: Box::new(limit) })
    }

    /// An empty buffer with room for `capacity` bytes, if the budget has that.
    pub(super) fn buffer(self: &Arc<Self>, capacity: u64) -> Option<Buffer> {
        let mut buffer = Buffer { bytes: Vec::new(), charged: 0, budget: Arc::clone(self) };
        buffer.grow_to(capacity).then_some(buffer)
    }

    /// A copy of `data`, if the budget has room for it.
    pub(super) fn copy(self: &Arc<Self>, data: &[u8]) -> Option<Buffer> {
        let mut buffer = self.buffer(data.len() as u64)?;
        buffer.bytes.extend_from_slice(data);
        Some(buffer)
    }
}

/// Bytes whose memory is charged to a budget until they are dropped.
pub(super) struct Buffer {
    bytes: Vec<u8>,
    charged: u64,
    budget: Arc<BodyBudget>,
}

impl Buffer {
    fn grow_to(&mut self, capacity: u64) -> bool {
        // Growing may copy, so the old room is charged until the new one has been made.
        let limit = (self.budget.limit)();
        let take = |used: u64| used.checked_add(capacity).filter(|used| *used <= limit);
        if self.budget.used.fetch_update(Relaxed, Relaxed, take).is_err() {
            return false;
        }
        let more = usize::try_from(capacity).unwrap_or(usize::MAX) - self.bytes.len();
        let has_grown = self.bytes.try_reserve_exact(more).is_ok();
        let unused =
            if has_grown { std::mem::replace(&mut self.charged, capacity) } else { capacity };
        self.budget.used.fetch_sub(unused, Relaxed);
        has_grown
    }

    /// Appends `data`, unless that would pass `limit` or the budget.
    pub(super) fn try_append(&mut self, data: &[u8], limit: u64) -> bool {
        let len = (self.bytes.len() + data.len()) as u64;
        let roomy = len.max(self.charged.saturating_mul(2)).min(limit);
        let fits =
            len <= limit && (len <= self.charged || self.grow_to(roomy) || self.grow_to(len));
        if fits {
            self.bytes.extend_from_slice(data);
        }
        fits
    }

    /// Gives back the spare room. The rest stays charged until the last clone of the result is dropped.
    pub(super) fn freeze(mut self) -> Bytes {
        self.bytes.shrink_to_fit();
        let len = self.bytes.len() as u64;
        self.budget.used.fetch_sub(std::mem::replace(&mut self.charged, len) - len, Relaxed);
        Bytes::from_owner(self)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.bytes = Vec::new();
        self.budget.used.fetch_sub(self.charged, Relaxed);
    }
}
