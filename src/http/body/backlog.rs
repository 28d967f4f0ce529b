//! The frames of a body that will not be stored, kept for the readers that are behind.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;

use super::budget::{BodyBudget, Buffer};

/// How far the fastest reader may get ahead of the slowest. Clients that stop reading do so at different places, since
/// their sockets buffer different amounts. This lets one wait find them all.
const MAX_BYTES: u64 = 8 << 20;
const MAX_FRAMES: usize = 16 << 10;

/// Consecutive frames, each with its offset in the body.
#[derive(Default)]
pub(super) struct Backlog(VecDeque<(u64, Buffer)>);

impl Backlog {
    /// Starts with what was buffered while the body might have been stored.
    pub(super) fn starting_with(buffer: Buffer) -> Self {
        Self([(0, buffer)].into())
    }

    /// Adds a copy of the next frame, unless the backlog or the budget is full.
    pub(super) fn try_push(
        &mut self,
        offset: u64,
        frame: &Bytes,
        budget: &Arc<BodyBudget>,
    ) -> bool {
        // The first frame does not count, since it may be as large as a body that can be stored.
        let len = self.0.get(1).map_or(0, |(second, _)| offset - second);
        if len >= MAX_BYTES || self.0.len() >= MAX_FRAMES {
            return false;
        }
        let Some(copy) = budget.copy(frame) else { return false };
        self.0.push_back((offset, copy));
        true
    }

    /// The rest of the frame that has this position, which must be here.
    pub(super) fn rest_at(&self, position: u64) -> &[u8] {
        let (offset, frame) =
            &self.0[self.0.partition_point(|(offset, _)| *offset <= position) - 1];
        &frame.as_ref()[(position - offset) as usize..]
    }

    /// Frees the frames that end by `position`, and returns whether there were any.
    pub(super) fn trim_to(&mut self, position: u64) -> bool {
        let is_read =
            |(offset, frame): &(u64, Buffer)| offset + frame.as_ref().len() as u64 <= position;
        let count = self.0.partition_point(is_read);
        self.0.drain(..count);
        count > 0
    }
}
