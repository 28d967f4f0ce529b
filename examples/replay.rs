//! Replays requests against a cache, to show the hit ratio that a capacity buys.
//!
//! ```sh
//! cargo run --release --example replay
//! cargo run --release --example replay -- access.log --capacity 1k,10k,100k
//! ```
//!
//! The program is the `secondhand-replay` crate in `replay/`, and `docs/replay.md` is its manual.

fn main() -> std::process::ExitCode {
    secondhand_replay::run()
}
