//! Single-flight loading, and what stays when a source has no answer: stale values and cached absences.

mod alarm;
mod alarms;
mod bulk;
mod leader;
mod reservation;
mod stale;
mod waiters;

pub(super) use alarms::Alarms;
pub(crate) use bulk::BulkCall;
pub(crate) use leader::Leader;
pub(crate) use leader::role::{LoadRole, NotReserved};
pub(crate) use reservation::{IfAbsent, Request};
pub(super) use reservation::{ReserveOutcome, find_occupant, remove_placeholder, try_reserve};
pub(crate) use stale::StaleIf;
pub(super) use stale::stale_until;
pub(crate) use waiters::Waiter;
pub(super) use waiters::{Erasure, WaitLists};
