//! A deploy changes the types, or the cache's name. Each module here stands for one build.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::marker::PhantomData;
use std::sync::Arc;

use secondhand::SnapshotErrorKind::{Codec, NameMismatch};
use secondhand::{Builder, Cache};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::saved;
use super::shapes::{Saved, survives, types};

/// Calls `$check` with the old build's `$value` in each holder, and the new build's type for that.
macro_rules! in_each_holder {
    ($check:ident, $old:ident, $new:ident, $value:expr $(, $argument:expr)*) => {
        $check::<$new::User>($value $(, $argument)*);
        $check::<(u8, Arc<$new::User>)>((1, $value) $(, $argument)*);
        $check::<HashMap<u8, $new::User>>(HashMap::from([(1, $value), (2, $value)]) $(, $argument)*);
        $check::<$new::Outer>($old::Outer { inner: vec![None, Some($value)] } $(, $argument)*);
        $check::<$new::Flat>($old::Flat { inner: $value } $(, $argument)*);
        $check::<$new::Transparent>($old::Transparent($value) $(, $argument)*);
        $check::<$new::External>($old::External::New($value) $(, $argument)*);
        $check::<$new::External>($old::External::Struct { inner: $value } $(, $argument)*);
        $check::<$new::Internal>($old::Internal::New($value) $(, $argument)*);
        $check::<$new::Adjacent>($old::Adjacent::Struct { inner: $value } $(, $argument)*);
        $check::<$new::Untagged>($old::Untagged::New($value) $(, $argument)*);
    };
}

/// Declares a module for each build, with that build's `User` and a holder for each way to be part of another type.
macro_rules! builds {
    ($($build:ident $fields:tt)*) => {$(
        #[allow(dead_code, reason = "not every build is tried in every holder")]
        mod $build {
            use super::*;
            types! {
                pub struct User $fields
                pub struct Outer { pub inner: Vec<Option<User>> }
                pub struct Flat { #[serde(flatten)] pub inner: User }
                #[serde(transparent)] pub struct Transparent(pub User);
                pub enum External { New(User), Struct { inner: User } }
                #[serde(tag = "t")] pub enum Internal { New(User) }
                #[serde(tag = "t", content = "c")] pub enum Adjacent { Struct { inner: User } }
                #[serde(untagged)] pub enum Untagged { Number(u8), New(User) }
            }
        }
    )*};
}

builds! {
    old { pub paid: Dollars, pub nickname: Option<u8> }
    reordered { nickname: Option<u8>, paid: Dollars }
    with_option { paid: Dollars, nickname: Option<u8>, banned_until: Option<u64> }
    with_default { #[serde(default)] banned_until: u64, paid: Dollars, nickname: Option<u8> }
    without_nickname { paid: Dollars }
    with_other_field { paid: Dollars, banned_until: Option<u8> }
    with_alias { #[serde(alias = "nickname")] handle: Option<u8>, #[serde(alias = "paid")] spent: Dollars }
    with_alias_and_option { banned_until: Option<u8>, #[serde(alias = "paid")] spent: Dollars, nickname: Option<u8> }
    with_alias_in_cents { #[serde(alias = "paid")] spent: Cents, nickname: Option<u8> }
    in_cents { paid: Cents, nickname: Option<u8> }
}

types! {
    pub struct Dollars(u32);
    pub struct Cents(u32);
}

fn user() -> old::User {
    old::User { paid: Dollars(5), nickname: None }
}

/// The restored value as `Debug` shows it, or the error's text.
fn restored<New: Saved>(old: impl Saved, builder: Builder<u8, New>) -> Result<String, String> {
    let cache = builder.build();
    let outcome = cache.restore(&saved(&Cache::<_, _>::from_iter([(0_u8, old)]))[..]);
    if let Err(error) = outcome {
        assert_eq!((error.kind(), cache.len()), (Codec, 0));
        return Err(error.to_string());
    }
    Ok(format!("{:?}", *cache.get_ref(&0).unwrap()))
}

#[track_caller]
fn accepted<New: Saved>(old: impl Saved) {
    restored::<New>(old, Cache::builder()).unwrap();
}

#[track_caller]
fn refused<New: Saved>(old: impl Saved, cause: &str) {
    let message = restored::<New>(old, Cache::builder()).unwrap_err();
    assert!(message.contains(cause), "{message}");
}

#[track_caller]
fn refused_even_with_added_fields<New: Saved>(old: impl Saved, cause: &str) {
    let message = restored::<New>(old, Cache::builder().allow_added_fields()).unwrap_err();
    assert!(message.contains(cause), "{message}");
}

#[track_caller]
fn needs_added_fields<New: Saved>(old: impl Saved + Clone) {
    refused::<New>(old.clone(), "gained the field `banned_until`");
    let value = restored::<New>(old, Cache::builder().allow_added_fields()).unwrap();
    assert!(value.contains("Dollars(5)"));
}

#[track_caller]
fn needs_rename<New: Saved>(old: impl Saved + Clone, from: &str, to: &str) {
    refused_even_with_added_fields::<New>(old.clone(), "`renamed_type`");
    restored::<New>(old.clone(), Cache::builder().renamed_type("Other", to)).unwrap_err();
    restored::<New>(old, Cache::builder().renamed_type(from, to)).unwrap();
}

#[test]
fn an_added_field_is_refused_at_any_depth_unless_that_is_allowed() {
    in_each_holder!(needs_added_fields, old, with_option, user());
    in_each_holder!(needs_added_fields, old, with_default, user());
}

#[test]
fn a_field_that_is_left_out_is_told_from_one_that_was_added() {
    builds! {
        sparse { pub paid: Dollars, #[serde(skip_serializing_if = "Option::is_none")] pub note: Option<u8> }
        sparser {
            paid: Dollars,
            #[serde(skip_serializing_if = "Option::is_none")] note: Option<u8>,
            #[serde(skip_serializing_if = "Option::is_none")] banned_until: Option<u8>,
        }
        aliased { paid: Dollars, #[serde(alias = "note", skip_serializing_if = "Option::is_none")] remark: Option<u8> }
        dense { paid: Dollars, note: Option<u8> }
    }
    let user = || sparse::User { paid: Dollars(5), note: None };
    in_each_holder!(accepted, sparse, sparse, user());
    in_each_holder!(accepted, sparse, aliased, user());
    accepted::<dense::User>(user());
    needs_added_fields::<sparser::User>(user());
    needs_added_fields::<sparser::Internal>(sparse::Internal::New(user()));
    needs_added_fields::<sparser::Untagged>(sparse::Untagged::New(user()));
}

#[test]
fn a_removed_field_is_refused_at_any_depth() {
    in_each_holder!(refused_even_with_added_fields, old, without_nickname, user(), "does not read");
    in_each_holder!(refused_even_with_added_fields, old, with_other_field, user(), "does not read");
    refused::<without_nickname::User>(user(), "`User` does not read the field `nickname`");
}

#[test]
fn a_field_may_move_or_take_a_new_name_with_an_alias() {
    in_each_holder!(accepted, old, reordered, user());
    in_each_holder!(accepted, old, with_alias, user());
    accepted::<Vec<with_alias::User>>(vec![user(); 5_000]);
    needs_added_fields::<with_alias_and_option::User>(user());
    in_each_holder!(refused, old, with_alias_in_cents, user(), "`Cents`");
}

#[test]
fn an_enum_may_gain_a_variant_or_rename_one_with_an_alias() {
    types! {
        enum External {
            Added,
            #[serde(alias = "New")] Renamed(old::User),
            #[serde(alias = "Struct")] Changed { inner: with_option::User },
        }
        #[serde(tag = "t", content = "c")] enum Adjacent { #[serde(alias = "Struct")] Renamed { inner: old::User } }
        #[serde(tag = "t")] enum Internal { #[serde(alias = "New")] Renamed(old::User) }
    }
    accepted::<External>(old::External::New(user()));
    accepted::<Adjacent>(old::Adjacent::Struct { inner: user() });
    accepted::<Internal>(old::Internal::New(user()));
    needs_added_fields::<External>(old::External::Struct { inner: user() });
}

#[test]
fn a_type_of_another_name_is_refused_at_any_depth_unless_it_was_renamed() {
    refused::<Cents>(Dollars(5), "saved as `Dollars` and is read as `Cents`");
    in_each_holder!(needs_rename, old, in_cents, user(), "Dollars", "Cents");
    needs_rename::<Dollars>(5, "", "Dollars");
    needs_rename::<u32>(Dollars(5), "Dollars", "");
    refused::<(Cents, Dollars)>((Dollars(5), Cents(5)), "`Cents`");
    let twice = Cache::builder().renamed_type("Dollars", "Usd").renamed_type("Usd", "Cents");
    assert_eq!(restored::<Cents>(Dollars(5), twice).unwrap(), "Cents(5)");
}

#[test]
fn every_kind_of_type_has_a_name() {
    macro_rules! check {
        ($value:expr, $(#[$attribute:meta])* $kind:ident $($body:tt)*) => {{
            types! {
                $(#[$attribute])* $kind Age $($body)*
                $(#[$attribute])* $kind Balance $($body)*
            }
            needs_rename::<Vec<Balance>>(vec![$value], "Age", "Balance");
        }};
    }
    check!(Age { n: 1 }, struct { n: u8 });
    check!(Age(1, 2), struct (u8, u8););
    check!(Age::Low, enum { Low, High(u8) });
    check!(Age(1), #[serde(transparent)] struct (u8););
    check!(Age::Number(1), #[serde(untagged)] enum { Number(u8) });
    check!(Age::Low, #[serde(tag = "t")] enum { Low });
    check!(Age { rest: BTreeMap::new() }, struct { #[serde(flatten)] rest: BTreeMap<u8, u8> });
    types! {
        struct Usd;
        struct Eur;
        struct Money<Currency>(u32, #[serde(skip)] PhantomData<Currency>);
        struct Fixed<const PLACES: u8>(u32);
    }
    needs_rename::<Option<Eur>>(Some(Usd), "Usd", "Eur");
    needs_rename::<Money<Eur>>(Money::<Usd>(5, PhantomData), "Usd", "Eur");
    refused::<Fixed<4>>(Fixed::<2>(5), "`Fixed<2>`");
}

#[test]
fn a_key_is_checked_as_a_value_is() {
    let snapshot = saved(&Cache::<_, _>::from_iter([(Dollars(5), 1)]));
    assert_eq!(Cache::<Cents, u8>::new(9).restore(&snapshot[..]).unwrap_err().kind(), Codec);
    let snapshot = saved(&Cache::<_, _>::from_iter([(user(), 1)]));
    let cache = Cache::<with_option::User, u8>::new(9);
    assert_eq!(cache.restore(&snapshot[..]).unwrap_err().kind(), Codec);
    refused::<HashMap<Cents, u8>>(HashMap::from([(Dollars(5), 1)]), "`Cents`");
}

#[test]
fn an_untagged_value_that_reads_back_as_a_variant_of_another_shape_is_refused() {
    types! { #[serde(untagged)] enum Price { Dollars(Dollars), Cents(Cents) } }
    survives([Price::Dollars(Dollars(5))]);
    refused::<Price>(Price::Cents(Cents(5)), "`Cents`");
}

#[test]
fn a_type_may_move_or_go_behind_a_pointer_or_keep_its_name_for_serde() {
    struct Shop<T>(T);

    impl<T> Shop<T> {
        fn price() -> impl Saved {
            types! { struct Dollars(u32); }
            Dollars(5)
        }
    }

    types! {
        struct Page<T>(Vec<T>);
        #[serde(rename = "Dollars")] struct Usd(u32);
    }
    accepted::<Dollars>(Shop::<Cents>::price());
    accepted::<Arc<Dollars>>(Dollars(5));
    accepted::<Dollars>(Arc::new(Box::new(Dollars(5))));
    accepted::<Cow<'static, Dollars>>(Dollars(5));
    accepted::<Option<Dollars>>(Dollars(5));
    accepted::<Arc<[Dollars]>>(vec![Dollars(5)]);
    accepted::<Arc<str>>("text".to_owned());
    accepted::<BTreeMap<u8, Dollars>>(HashMap::from([(1, Dollars(5)), (2, Dollars(6))]));
    accepted::<Page<Arc<reordered::User>>>(Page(vec![user()]));
    accepted::<Usd>(Dollars(5));
    accepted::<Usd>(Usd(5));
    accepted::<BTreeMap<String, u8>>(json!({"a": 1}));
}

#[test]
fn a_change_is_found_at_the_greatest_depth() {
    macro_rules! chain {
        ($($build:ident $end:ty),*) => {$(mod $build {
            use super::*;
            types! { pub enum Chain { Links(Vec<Chain>), End($end) } }
        })*};
    }
    chain!(before Dollars, after Cents);
    let end = before::Chain::End(Dollars(5));
    let chain = (0..250).fold(end, |rest, _| before::Chain::Links(vec![rest]));
    refused::<after::Chain>(chain, "`Cents`");
}

#[test]
fn the_snapshot_of_a_cache_with_another_name_restores_nothing() {
    let named = |name| Cache::<u8, u8>::builder().name(name);
    let snapshot_of = |builder: Builder<u8, u8>| {
        let cache = builder.build();
        cache.insert(1, 36);
        saved(&cache)
    };
    let ages = snapshot_of(named("ages"));
    let balances = named("balances").former_name("accounts").build();
    let error = balances.restore(&ages[..]).unwrap_err();
    assert_eq!((error.kind(), balances.len()), (NameMismatch, 0));
    assert!(error.to_string().contains(r#"of the cache "ages", and this cache is "balances""#));

    let stored = |builder: Builder<u8, u8>, snapshot: &[u8]| {
        builder.build().restore(snapshot).unwrap().stored
    };
    assert_eq!(stored(named("ages"), &ages), 1);
    assert_eq!(stored(named("years").former_name("ages").former_name("spans"), &ages), 1);
    assert_eq!(stored(Cache::builder(), &ages), 1);
    assert_eq!(stored(named("ages"), &snapshot_of(Cache::builder())), 1);
}
