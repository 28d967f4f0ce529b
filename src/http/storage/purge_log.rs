//! The latest purges by group.
//!
//! A call's groups are not known until its response arrives. So the call notes where the log stood when it began, and
//! its response is checked against what has been added since.

use std::collections::VecDeque;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use super::purge::Purge;
use crate::http::head::Head;

/// A response that has overlapped more purges than this counts as purged.
const MAX_LEN: usize = 4_096;

/// How many purges there had been at some moment.
#[derive(Clone, Copy)]
pub(super) struct LogPosition(u64);

#[derive(Default)]
pub(super) struct PurgeLog(RwLock<Purges>);

#[derive(Default)]
pub(super) struct Purges {
    latest: VecDeque<Purge>,
    total: u64,
}

impl PurgeLog {
    pub(super) fn add(&self, purge: Purge) {
        let mut purges = self.0.write().unwrap_or_else(PoisonError::into_inner);
        purges.latest.truncate(MAX_LEN - 1);
        purges.latest.push_front(purge);
        purges.total += 1;
    }

    /// No purge is added while the result is held.
    pub(super) fn read(&self) -> RwLockReadGuard<'_, Purges> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Purges {
    pub(super) fn position(&self) -> LogPosition {
        LogPosition(self.total)
    }

    pub(super) fn cover(&self, since: LogPosition, key: &[u8], head: &Head) -> bool {
        let count = self.total - since.0;
        count > self.latest.len() as u64
            || self.latest.iter().take(count as usize).any(|purge| purge.covers(key, head))
    }
}
