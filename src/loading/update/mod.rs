//! Updating one key with a function that runs exactly once.
//!
//! An update waits for its *turn* behind other updates of the key, which nothing else looks at. It then notes
//! what the key holds, runs the function, and makes the change only if the key still holds that.

mod methods;
mod observation;
mod turns;

pub(crate) use turns::Turns;
