//! The guards that a set gives out.

use std::ops::Deref;

use crate::map::refs as map;

macro_rules! key_guard {
    ($(#[$doc:meta])* $guard:ident) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $guard<'a, K>(pub(in crate::map) map::$guard<'a, K, ()>);

        impl<K> $guard<'_, K> {
            /// The key, which the guard also derefs to.
            pub fn key(&self) -> &K {
                self.0.key()
            }
        }

        impl<K> Deref for $guard<'_, K> {
            type Target = K;

            fn deref(&self) -> &K {
                self.key()
            }
        }
    };
}

key_guard! {
    /// A read lock on a key.
    Ref
}

key_guard! {
    /// A read lock on a key, from an iterator.
    RefMulti
}
