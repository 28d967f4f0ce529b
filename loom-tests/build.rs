//! Builds the library's source with loom's primitives.

fn main() {
    println!("cargo::rustc-cfg=loom");
    println!("cargo::rustc-check-cfg=cfg(crossbeam_loom)");
    // The source names features that these checks leave off.
    println!("cargo::rustc-check-cfg=cfg(feature, values(any()))");
}
