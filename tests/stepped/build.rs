//! Builds the library's source with atomics that can be stepped through.

fn main() {
    println!("cargo::rustc-cfg=secondhand_steps");
    // The source names features that these checks leave off.
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");
}
