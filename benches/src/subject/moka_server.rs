//! The caches of the server workloads, through moka's interface: moka's own, and secondhand-moka's.

/// The two crates have the same types, which share no trait.
macro_rules! servers {
    ($(#[$doc:meta])* $module:ident, $library:ident) => {
        $(#[$doc])*
        pub mod $module {
            use std::hint::black_box;
            use std::sync::Arc;

            use $library::{future, sync};

            use crate::subject::Hasher;
            use crate::subject::ours::LIFETIME;
            use crate::subject::server::{AsyncServer, Server, weight_of};

            macro_rules! build {
                ($builder:expr, $entries:ident, $is_weighted:ident) => {{
                    let builder = $builder.time_to_live(LIFETIME).max_capacity($entries as u64);
                    let builder = if $is_weighted {
                        builder
                            .max_capacity(weight_of($entries))
                            .weigher(|key: &String, value: &Arc<str>| (key.len() + value.len()) as u32)
                            .eviction_listener(|key, value, cause| _ = black_box((key, value, cause)))
                    } else {
                        builder
                    };
                    builder.build_with_hasher(Hasher::default())
                }};
            }

            /// A blocking cache with a time to live, and if `is_weighted` a weigher and a listener.
            pub fn blocking(entries: usize, is_weighted: bool) -> impl Server {
                build!(sync::Cache::builder(), entries, is_weighted)
            }

            /// The async twin of [`blocking`].
            pub fn awaiting(entries: usize, is_weighted: bool) -> impl AsyncServer {
                build!(future::Cache::builder(), entries, is_weighted)
            }

            impl Server for sync::Cache<String, Arc<str>, Hasher> {
                #[inline(always)]
                fn get(&self, key: &str) -> Option<Arc<str>> {
                    Self::get(self, key)
                }

                #[inline(always)]
                fn get_or_insert_with(&self, key: &str, load: impl FnOnce() -> Arc<str>) -> Arc<str> {
                    self.get_with_by_ref(key, load)
                }

                fn insert(&self, key: String, value: Arc<str>) {
                    Self::insert(self, key, value);
                }

                fn settle(&self) {
                    self.run_pending_tasks();
                }
            }

            impl AsyncServer for future::Cache<String, Arc<str>, Hasher> {
                #[inline(always)]
                fn get(&self, key: &str) -> impl Future<Output = Option<Arc<str>>> {
                    Self::get(self, key)
                }

                #[inline(always)]
                fn get_or_insert_with(
                    &self,
                    key: &str,
                    load: impl Future<Output = Arc<str>>,
                ) -> impl Future<Output = Arc<str>> {
                    self.get_with_by_ref(key, load)
                }

                async fn settle(&self) {
                    self.run_pending_tasks().await;
                }
            }
        }
    };
}

servers! {
    /// moka itself.
    theirs, moka
}

servers! {
    /// secondhand-moka.
    ours, secondhand_moka
}
