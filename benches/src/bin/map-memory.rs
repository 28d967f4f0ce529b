//! The bytes that a `Map` and a DashMap from `u64` to `u64` take, in the value itself and on the heap.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --bin map-memory
//! ```

use std::alloc::System;
use std::io;

use secondhand_benches::subject::Hasher;
use secondhand_benches::table::{Column, Table};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// The bytes that were asked of the allocator, which adds a few of its own to each block.
fn bytes<M: FromIterator<(u64, u64)>>(entries: u64) -> usize {
    let region = Region::new(ALLOCATOR);
    let map = std::hint::black_box(M::from_iter((0..entries).map(|key| (key, key))));
    let heap = region.change();
    size_of_val(&map) + heap.bytes_allocated - heap.bytes_deallocated
}

fn main() -> io::Result<()> {
    let maps =
        [bytes::<secondhand::Map<u64, u64, Hasher>>, bytes::<dashmap::DashMap<u64, u64, Hasher>>];
    // The first map of a process may set up what all of them share.
    maps.iter().for_each(|bytes| _ = bytes(1));
    let table = Table::start([
        Column::text("Bytes", 24),
        Column::number("`Map`", 5),
        Column::number("DashMap", 5),
    ])?;
    for (title, entries) in
        [("an empty map", 0), ("a map with one entry", 1), ("each entry of 100,000", 100_000)]
    {
        let cells = maps.map(|bytes| (bytes(entries) as u64 / entries.max(1)).to_string());
        table.row([title.to_owned()].into_iter().chain(cells))?;
    }
    Ok(())
}
