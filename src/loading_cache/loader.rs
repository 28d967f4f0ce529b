//! The four kinds of loader, and what they may return.

use std::pin::Pin;
use std::sync::Arc;

use crate::options::{Options, WithOptions};
use crate::sys::runtime::{Spawned, Task, spawn_thread};

/// What a loader of one key may return in its `Ok`: a value, or an `Option` of one if the source may have none. Either may
/// be paired with the [`Options`] to store it with.
#[diagnostic::on_unimplemented(
    message = "the loader returns `Ok({Self})`, but the cache's values are `{V}`",
    note = "return the value or an `Option` of it, either alone or in a pair with `Options`"
)]
pub trait LoaderOutput<V> {
    #[doc(hidden)]
    fn into_output(self) -> WithOptions<Option<V>>;
}

impl<V> LoaderOutput<V> for V {
    fn into_output(self) -> WithOptions<Option<V>> {
        Some(self).into()
    }
}

impl<V> LoaderOutput<V> for Option<V> {
    fn into_output(self) -> WithOptions<Option<V>> {
        self.into()
    }
}

impl<V> LoaderOutput<V> for (V, Options) {
    fn into_output(self) -> WithOptions<Option<V>> {
        WithOptions(Some(self.0), self.1)
    }
}

impl<V> LoaderOutput<V> for (Option<V>, Options) {
    fn into_output(self) -> WithOptions<Option<V>> {
        WithOptions(self.0, self.1)
    }
}

/// What a bulk loader may return for one key: `(key, value)`, `(key, value, options)`, or `(key, result)` if one key can
/// fail without the others.
#[diagnostic::on_unimplemented(
    message = "the bulk loader's rows are `{Self}`, but the cache maps `{K}` to `{V}`",
    note = "a row is `(key, value)`, `(key, value, options)` or `(key, Result<value, error>)`"
)]
pub trait LoaderRow<K, V, E> {
    #[doc(hidden)]
    fn into_row(self) -> (K, Result<WithOptions<Option<V>>, E>);
}

impl<K, V, E> LoaderRow<K, V, E> for (K, V) {
    fn into_row(self) -> Row<K, V, E> {
        (self.0, Ok(Some(self.1).into()))
    }
}

impl<K, V, E> LoaderRow<K, V, E> for (K, V, Options) {
    fn into_row(self) -> Row<K, V, E> {
        (self.0, Ok(WithOptions(Some(self.1), self.2)))
    }
}

impl<K, V, E> LoaderRow<K, V, E> for (K, Result<V, E>) {
    fn into_row(self) -> Row<K, V, E> {
        (self.0, self.1.map(|value| Some(value).into()))
    }
}

pub(super) type Row<K, V, E> = (K, Result<WithOptions<Option<V>>, E>);
pub(super) type Loading<K, V, E> =
    Pin<Box<dyn Future<Output = Result<Vec<Row<K, V, E>>, E>> + Send>>;

/// Any kind of loader, as an async function of many keys.
pub(super) struct Loader<K, V, E> {
    pub(super) load: Arc<dyn Fn(Vec<K>) -> Loading<K, V, E> + Send + Sync>,
    pub(super) spawn: Arc<dyn Fn(Task) + Send + Sync>,
    pub(super) is_blocking: bool,
    pub(super) is_bulk: bool,
    pub(super) needs_runtime: bool,
}

impl<K: Clone + Send + 'static, V: 'static, E: 'static> Loader<K, V, E> {
    pub(super) fn of_one<F, T>(load: impl Fn(K) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: LoaderOutput<V>,
    {
        let load = move |mut keys: Vec<K>| -> Loading<K, V, E> {
            let key = keys.pop().expect("a call has a key");
            let loading = load(key.clone());
            Box::pin(async move {
                let output = loading.await?.into_output();
                Ok(vec![(key, Ok(output))])
            })
        };
        Self {
            load: Arc::new(load),
            spawn: Arc::new(spawn_thread),
            is_blocking: true,
            needs_runtime: false,
            is_bulk: false,
        }
    }

    pub(super) fn of_many<F, I>(load: impl Fn(Vec<K>) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<I, E>> + Send + 'static,
        I: IntoIterator<Item: LoaderRow<K, V, E>>,
    {
        let load = move |keys| -> Loading<K, V, E> {
            let loading = load(keys);
            Box::pin(
                async move { Ok(loading.await?.into_iter().map(LoaderRow::into_row).collect()) },
            )
        };
        Self {
            load: Arc::new(load),
            spawn: Arc::new(spawn_thread),
            is_blocking: true,
            needs_runtime: false,
            is_bulk: true,
        }
    }

    /// Has it run as tasks, in place of threads.
    pub(super) fn spawned_by<R: Spawned>(
        self,
        spawn: impl Fn(Task) -> R + Send + Sync + 'static,
    ) -> Self {
        Self {
            spawn: Arc::new(move |task| drop(spawn(task))),
            is_blocking: false,
            needs_runtime: R::NEEDS_RUNTIME,
            ..self
        }
    }
}

impl<K, V, E> Clone for Loader<K, V, E> {
    fn clone(&self) -> Self {
        Self { load: Arc::clone(&self.load), spawn: Arc::clone(&self.spawn), ..*self }
    }
}
