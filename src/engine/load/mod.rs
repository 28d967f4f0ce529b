//! Single-flight loading, and what stays when a source has no answer: stale values and cached absences.

mod alarm;
mod alarms;
mod flight;
mod leader;
mod reservation;
mod stale;

pub(super) use alarms::Alarms;
pub(super) use flight::Flight;
pub(crate) use flight::{Answer, Outcome, Waiter};
pub(crate) use leader::{Leader, LoadRole};
pub(crate) use reservation::{IfAbsent, Request};
pub(super) use reservation::{
    Reservation, ReserveOutcome, find_occupant, remove_placeholder, try_reserve,
};
pub(crate) use stale::StaleIf;
pub(super) use stale::stale_until;
