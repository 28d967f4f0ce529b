//! Bounds and auto traits, which must ask no more of users' types than moka's do.

use std::cell::Cell;
use std::rc::Rc;

use secondhand_moka::ops::compute::Op;
use secondhand_moka::{Equivalent, future, sync};

#[derive(Hash, PartialEq, Eq)]
struct NotClone(u8);

#[derive(Hash)]
struct LooksLike(u8);

impl Equivalent<NotClone> for LooksLike {
    fn equivalent(&self, key: &NotClone) -> bool {
        self.0 == key.0
    }
}

#[test]
fn keys_need_not_be_clone_and_an_init_need_not_be_send() {
    let (blocking, cache, local) = (sync::Cache::new(10), future::Cache::new(10), Rc::new(1));
    assert_eq!(blocking.get_with(NotClone(1), || *local), 1);
    assert_eq!(pollster::block_on(cache.get_with(NotClone(1), async { *local })), 1);
    assert_eq!((blocking.get(&LooksLike(1)), cache.iter().next().unwrap().0.0), (Some(1), 1));
}

/// An `init` that is `Send` but not `Sync`, and holds a borrow across an `await`.
async fn init<T>(text: &str, make: fn(usize) -> T) -> T {
    let length = Cell::new(text.len());
    tokio::task::yield_now().await;
    make(length.get())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_future_can_be_spawned() {
    let cache = future::Cache::<String, usize>::new(100);
    let task = tokio::spawn(async move {
        let text = String::from("four");
        let (key, owned) = (text.as_str(), || text.clone());
        let (value, some, ok) = (|n| n, Some, Ok::<usize, ()>);
        let (put, try_put) = (Op::Put, |n| Ok::<_, ()>(Op::Put(n)));
        cache.insert(owned(), 1).await;
        cache.invalidate(key).await;
        cache.remove(key).await;
        cache.get_with(owned(), init(key, value)).await;
        cache.get_with_by_ref(key, init(key, value)).await;
        cache.optionally_get_with(owned(), init(key, some)).await;
        cache.optionally_get_with_by_ref(key, init(key, some)).await;
        cache.try_get_with(owned(), init(key, ok)).await.unwrap();
        cache.try_get_with_by_ref(key, init(key, ok)).await.unwrap();
        macro_rules! each_method {
            ($selector:expr) => {
                $selector.or_default().await;
                $selector.or_insert(1).await;
                $selector.or_insert_with(init(key, value)).await;
                $selector.or_insert_with_if(init(key, value), |old| *old > 0).await;
                $selector.or_optionally_insert_with(init(key, some)).await;
                $selector.or_try_insert_with(init(key, ok)).await.unwrap();
                $selector.and_compute_with(|_| init(key, put)).await;
                $selector.and_try_compute_with(|_| init(key, try_put)).await.unwrap();
                $selector.and_try_compute_if_nobody_else(|_| init(key, try_put)).await.unwrap();
                $selector.and_upsert_with(|old| async move { old.unwrap().into_value() + 1 }).await;
            };
        }
        each_method!(cache.entry(owned()));
        each_method!(cache.entry_by_ref(key));
        for (key, _) in &cache {
            cache.get(&*key).await;
        }
        cache.run_pending_tasks().await;
        cache.get(key).await
    });
    assert_eq!(task.await.unwrap(), Some(5));
}

#[test]
fn a_future_holds_its_init_at_most_twice_and_is_sync_where_mokas_is() {
    const SIZE: usize = 16 << 10;
    fn is_sync(_: impl Sync) {}
    async fn large() -> u8 {
        let bytes = [1; SIZE];
        tokio::task::yield_now().await;
        bytes[0]
    }

    let cache = future::Cache::<u8, u8>::new(1);
    let sizes = [
        size_of_val(&cache.get_with(1, large())),
        size_of_val(&cache.entry(1).or_insert_with_if(large(), |_| true)),
        size_of_val(&cache.entry(1).and_upsert_with(|_| large())),
    ];
    assert!(sizes.iter().all(|size| *size < 2 * SIZE + 2_048), "{sizes:?}");
    is_sync((cache.get(&1), cache.insert(1, 1), cache.invalidate(&1), cache.run_pending_tasks()));
}
