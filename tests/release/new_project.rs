//! A first use of each published crate. `scripts/check-release` runs it in a new project.

fn main() {
    let cache = secondhand::Cache::new(10);
    cache.insert("answer", 42);
    let map = dashmap::DashMap::new();
    map.insert("answer", 42);
    let moka = moka::sync::Cache::new(10);
    moka.insert("answer", 42);
    let answers =
        [cache.get("answer"), map.get("answer").map(|answer| *answer), moka.get("answer")];
    assert_eq!(answers, [Some(42); 3]);
}
