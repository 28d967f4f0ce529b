//! The program from its arguments and input to its output.

mod arguments;
mod compression;
mod expiry;
mod formats;
mod keys;
mod refusals;
mod reports;
mod servers;
mod support;
