//! Builds the library's source with atomics that can be stepped through.

fn main() {
    println!("cargo::rustc-cfg=secondhand_steps");
}
