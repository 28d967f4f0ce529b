//! rayon's traits. Work is divided by ranges of hashes.

pub(crate) mod map;
mod read_only;
pub(crate) mod set;

use rayon::iter::{IntoParallelIterator, ParallelIterator};

use super::raw::Walk;

/// Walks the whole of a map in parallel, taking each step with `next`.
fn in_parts<T: Send>(
    next: impl Fn(&mut Walk) -> Option<T> + Copy + Send + Sync,
) -> impl ParallelIterator<Item = T> {
    let parts = (8 * rayon::current_num_threads()).next_power_of_two() as u32;
    (0..parts).into_par_iter().flat_map_iter(move |part| {
        let mut walk = Walk::part(part, parts);
        std::iter::from_fn(move || next(&mut walk))
    })
}
