//! What the compiler must refuse of each guard, entry and iterator, beside a twin that it accepts.
//!
//! Each type is tried with `T` as its key, and again as its value or part.

/// Makes a pair of doctests that differ only in their last line. `G<'a, T>` is the type under test.
macro_rules! twins {
    ($name:ident, $type:literal, $code:literal, $accepted:literal, $refused:literal) => {
        /// ```
        #[doc = twins!(@setup $type, $accepted)]
        /// ```
        ///
        #[doc = concat!(" ```compile_fail", $code)]
        #[doc = twins!(@setup $type, $refused)]
        /// ```
        struct $name;
    };
    (@setup $type:literal, $line:literal) => {
        concat!(
            " use secondhand::dashmap::*;\n",
            " use std::{cell::Cell, hash::RandomState as S, rc::Rc, sync::MutexGuard};\n",
            " type G<'a, T> = ",
            $type,
            ";\n",
            " fn send<T: Send>() {}\n",
            " fn sync<T: Sync>() {}\n ",
            $line,
        )
    };
}

/// One rule. The compiler has no code for an error of lifetimes or variance.
macro_rules! rule {
    (lifetime, $type:literal) => {
        twins!(
            CannotOutliveItsMap,
            $type,
            "",
            "fn f<'a>(g: G<'static, u8>) -> G<'a, u8> { g }",
            "fn f<'a>(g: G<'a, u8>) -> G<'static, u8> { g }"
        );
    };
    (invariant, $type:literal) => {
        twins!(
            CannotShortenItsType,
            $type,
            "",
            "fn f<'a>(g: G<'a, &'a str>) -> G<'a, &'a str> { g }",
            "fn f<'a>(g: G<'a, &'static str>) -> G<'a, &'a str> { g }"
        );
    };
    (not_contravariant, $type:literal) => {
        twins!(
            CannotLengthenItsType,
            $type,
            "",
            "fn f<'a>(g: G<'a, &'static str>) -> G<'a, &'static str> { g }",
            "fn f<'a>(g: G<'a, &'a str>) -> G<'a, &'static str> { g }"
        );
    };
    (send_needs_send, $type:literal) => {
        twins!(
            IsSendOnlyIfSend,
            $type,
            ",E0277",
            "send::<G<'static, u8>>();",
            "send::<G<'static, MutexGuard<'static, u8>>>();"
        );
    };
    (send_needs_sync, $type:literal) => {
        twins!(
            IsSendOnlyIfSync,
            $type,
            ",E0277",
            "send::<G<'static, u8>>();",
            "send::<G<'static, Cell<u8>>>();"
        );
    };
    (sync_needs_sync, $type:literal) => {
        twins!(
            IsSyncOnlyIfSync,
            $type,
            ",E0277",
            "sync::<G<'static, u8>>();",
            "sync::<G<'static, Cell<u8>>>();"
        );
    };
}

/// Holds each of the types to each of the rules.
macro_rules! check {
    ($rules:tt: $($(#[$cfg:meta])? $name:ident = $type:literal,)+) => {
        $($(#[$cfg])? mod $name { check!(@rules $rules $type); })+
    };
    (@rules [$($rule:ident),+] $type:literal) => {
        $(rule!($rule, $type);)+
    };
}

// What only reads.
check!([lifetime, invariant, not_contravariant, send_needs_sync, sync_needs_sync]:
    ref_key = "mapref::one::Ref<'a, T, u8>",
    ref_value = "mapref::one::Ref<'a, u8, T>",
    ref_multi_key = "mapref::multiple::RefMulti<'a, T, u8>",
    ref_multi_value = "mapref::multiple::RefMulti<'a, u8, T>",
    mapped_ref_key = "mapref::one::MappedRef<'a, T, u8, u8>",
    mapped_ref_value = "mapref::one::MappedRef<'a, u8, T, u8>",
    set_ref = "setref::one::Ref<'a, T>",
    set_ref_multi = "setref::multiple::RefMulti<'a, T>",
);

// What can move a key or value, or reach the whole map.
check!([lifetime, invariant, not_contravariant, send_needs_send, send_needs_sync, sync_needs_sync]:
    ref_mut_key = "mapref::one::RefMut<'a, T, u8>",
    ref_mut_value = "mapref::one::RefMut<'a, u8, T>",
    ref_mut_multi_key = "mapref::multiple::RefMutMulti<'a, T, u8>",
    ref_mut_multi_value = "mapref::multiple::RefMutMulti<'a, u8, T>",
    mapped_ref_mut_key = "mapref::one::MappedRefMut<'a, T, u8, u8>",
    mapped_ref_mut_value = "mapref::one::MappedRefMut<'a, u8, T, u8>",
    entry_key = "Entry<'a, T, u8>",
    entry_value = "Entry<'a, u8, T>",
    occupied_entry_key = "OccupiedEntry<'a, T, u8>",
    occupied_entry_value = "OccupiedEntry<'a, u8, T>",
    vacant_entry_key = "VacantEntry<'a, T, u8>",
    vacant_entry_value = "VacantEntry<'a, u8, T>",
    iter_key = "iter::Iter<'a, T, u8>",
    iter_value = "iter::Iter<'a, u8, T>",
    iter_mut_key = "iter::IterMut<'a, T, u8>",
    iter_mut_value = "iter::IterMut<'a, u8, T>",
    set_iter = "iter_set::Iter<'a, T, S, DashMap<T, ()>>",
    #[cfg(feature = "rayon")] parallel_iter_key = "secondhand::dashmap::rayon::map::Iter<'a, T, u8>",
    #[cfg(feature = "rayon")] parallel_iter_value = "secondhand::dashmap::rayon::map::Iter<'a, u8, T>",
    #[cfg(feature = "rayon")] parallel_iter_mut_key = "secondhand::dashmap::rayon::map::IterMut<'a, T, u8>",
    #[cfg(feature = "rayon")] parallel_iter_mut_value = "secondhand::dashmap::rayon::map::IterMut<'a, u8, T>",
    #[cfg(feature = "rayon")] parallel_set_iter = "secondhand::dashmap::rayon::set::Iter<'a, T>",
);

// The part of a mapped guard is as a reference to it.
check!([not_contravariant, send_needs_sync, sync_needs_sync]:
    mapped_ref_part = "mapref::one::MappedRef<'a, u8, u8, T>",
);
check!([invariant, not_contravariant, send_needs_send, sync_needs_sync]:
    mapped_ref_mut_part = "mapref::one::MappedRefMut<'a, u8, u8, T>",
);

// What owns its entries, and so borrows nothing.
check!([not_contravariant, send_needs_send, sync_needs_sync]:
    owning_iter_key = "iter::OwningIter<T, u8>",
    owning_iter_value = "iter::OwningIter<u8, T>",
    set_owning_iter = "iter_set::OwningIter<T, S>",
    read_only_view_key = "ReadOnlyView<T, u8>",
    read_only_view_value = "ReadOnlyView<u8, T>",
    #[cfg(feature = "rayon")] parallel_owning_iter_key = "secondhand::dashmap::rayon::map::OwningIter<T, u8>",
    #[cfg(feature = "rayon")] parallel_owning_iter_value = "secondhand::dashmap::rayon::map::OwningIter<u8, T>",
    #[cfg(feature = "rayon")] parallel_set_owning_iter = "secondhand::dashmap::rayon::set::OwningIter<T>",
);
check!([invariant, not_contravariant, send_needs_send, sync_needs_sync]:
    map_key = "DashMap<T, u8>",
    map_value = "DashMap<u8, T>",
    set = "DashSet<T>",
);
