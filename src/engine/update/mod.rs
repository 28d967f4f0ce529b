//! Updating one key with a function that runs exactly once.
//!
//! An update waits for its *turn* behind other updates of the key. It then notes what the key holds, runs the
//! function, and makes the change only if the key still holds that.
//!
//! The function may change the source, so a load that ends during an update may have read an old row, and stores nothing.
//! A load that began first finds that the update *holds* its placeholder. One that begins later finds the update's turn.
//!
//! An update stores its result only by replacing the node that it saw. Storing it after that value had left would not be
//! linearizable, since a reader may have seen the key absent. Even then, no load that overlaps the update is stored.
//!
//! A listener must not wait for an update that its own thread is running, so an update postpones listeners until it has
//! passed its turn on.

mod observation;
mod turns;

#[cfg(doc)]
pub(super) use observation::Update;
pub(super) use turns::{TurnQueue, Turns};
