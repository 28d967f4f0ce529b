//! What is saved comes back as it was, and a type of another shape is refused.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use secondhand::Cache;
use secondhand::SnapshotErrorKind::Codec;
use serde::de::DeserializeOwned;
use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::saved;
use crate::support::snapshot_of;

pub(super) trait Saved:
    Serialize + DeserializeOwned + Debug + PartialEq + Send + Sync + 'static
{
}
impl<T: Serialize + DeserializeOwned + Debug + PartialEq + Send + Sync + 'static> Saved for T {}

#[track_caller]
pub(super) fn survives<V: Saved>(values: impl IntoIterator<Item = V>) {
    let (old, new): (Cache<usize, V>, Cache<usize, V>) =
        (values.into_iter().enumerate().collect(), Cache::new(99));
    new.restore(&saved(&old)[..]).unwrap();
    for key in 0..old.len() {
        assert_eq!(*new.get_ref(&key).unwrap(), *old.get_ref(&key).unwrap());
    }
}

#[track_caller]
fn assert_refused<K: Saved + Hash + Eq, V: Saved>(snapshot: &[u8]) {
    let cache = Cache::<K, V>::new(9);
    assert_eq!(
        (cache.restore(snapshot).map_err(|error| error.kind()), cache.len()),
        (Err(Codec), 0)
    );
}

#[track_caller]
fn refused_as<New: Saved>(old: impl Saved) {
    assert_refused::<u8, New>(&saved(&Cache::<_, _>::from_iter([(0_u8, old)])));
}

macro_rules! types {
    ($($type:item)*) => {$(
        #[derive(Clone, Debug, Hash, PartialEq, Eq, Serialize, Deserialize)]
        $type
    )*};
}
pub(super) use types;

types! {
    struct Host { address: IpAddr, port: Option<Option<u16>> }
    struct Flattened { id: u8, #[serde(flatten)] host: Host, #[serde(flatten)] rest: BTreeMap<String, ()> }
    enum External { Unit, New(Option<()>), Tuple(u8, char), Struct { at: SocketAddr } }
    #[serde(tag = "kind")] enum Internal { Unit, New(Host), Struct { at: IpAddr, inner: External } }
    #[serde(tag = "kind", content = "is")] enum Adjacent { Unit, New(IpAddr), Tuple(i8, ()) }
    #[serde(untagged)] enum Untagged { Address(IpAddr), Host(Host), Enum(External), Nothing }
    #[serde(tag = "type")] struct Tagged { id: u8 }
    struct Unit;
    struct List(Option<Box<List>>);
    struct WriteOnly {
        #[serde(skip_deserializing)] total: u64,
        #[serde(skip_serializing_if = "Option::is_none")] note: Option<String>,
    }
    struct Aliased { #[serde(alias = "old")] new: u8, #[serde(skip_serializing, default)] read_only: u8 }
    #[serde(tag = "type")] struct Converted { #[serde(serialize_with = "u8::serialize")] id: u8, #[serde(skip_deserializing)] total: u8 }
    struct Id { id: u32 }
    struct TenantAndId { tenant: u32, id: u32 }
}

#[derive(Debug, PartialEq, Deserialize)]
struct Computed {
    side: u8,
}

impl Serialize for Computed {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Computed", 2)?;
        fields.serialize_field("side", &self.side)?;
        fields.serialize_field("area", &u64::from(self.side).pow(2))?;
        fields.end()
    }
}

#[test]
fn every_serde_representation_comes_back_as_it_was() {
    let address = IpAddr::from([10, 0, 0, 1]);
    let host = || Host { address, port: Some(None) };
    let externals = [
        External::Unit,
        External::New(Some(())),
        External::New(None),
        External::Tuple(1, 'é'),
        External::Struct { at: (address, 80).into() },
    ];
    survives([Flattened { id: 1, host: host(), rest: [("more".to_owned(), ())].into() }]);
    survives(externals.clone().map(|inner| Internal::Struct { at: address, inner }));
    survives([Internal::Unit, Internal::New(host())]);
    survives([Adjacent::Unit, Adjacent::New(address), Adjacent::Tuple(-1, ())]);
    survives(externals.clone().map(Untagged::Enum));
    survives([Untagged::Address(address), Untagged::Host(host()), Untagged::Nothing]);
    survives(externals);
    survives([(Tagged { id: 1 }, Unit, Aliased { new: 1, read_only: 0 })]);
    survives([WriteOnly { total: 0, note: None }, WriteOnly { total: 0, note: Some("a".into()) }]);
    survives([Converted { id: 1, total: 0 }]);
    survives([vec![Converted { id: 1, total: 0 }]]);
    survives([Computed { side: 3 }]);
    survives([vec![Box::new(Computed { side: 3 })]]);
    survives([None, Some(None), Some(Some(None)), Some(Some(Some(Unit)))]);
    survives([
        Some(serde_json::json!(null)),
        Some(serde_json::json!({"a": [1, -2, 0.5, null, "b"]})),
        None,
    ]);
    survives([(
        u128::MAX,
        i128::MIN,
        i64::MIN,
        i128::from(i64::MIN) - 1,
        0.1_f32,
        0.1_f64,
        f64::NEG_INFINITY,
    )]);
    survives([BTreeMap::from([((1_u8, true), std::ffi::CString::from(c"\xff"))])]);
    let keys: Cache<Tagged, u8> = [(Tagged { id: 1 }, 1)].into_iter().collect();
    assert_eq!(Cache::<Tagged, u8>::new(9).restore(&saved(&keys)[..]).unwrap().stored, 1);
}

#[test]
fn maps_and_sets_come_back_in_any_order() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Event {
        Seen {
            by: HashMap<u8, Id>,
        },
        Tagged {
            with: HashSet<Internal>,
            #[serde(flatten)]
            rest: HashMap<String, Id>,
        },
    }

    let numbers = 0..3_u8;
    let id = |number: u8| Id { id: number.into() };
    let host = |port| Host { address: IpAddr::from([10, 0, 0, 1]), port: Some(Some(port)) };
    let seen = || Event::Seen { by: numbers.clone().map(|number| (number, id(number))).collect() };
    let tagged = || Event::Tagged {
        with: [Internal::Unit, Internal::New(host(1)), Internal::New(host(2))].into(),
        rest: numbers.clone().map(|number| (number.to_string(), id(number))).collect(),
    };
    survives((0..50).map(|_| vec![seen(), tagged(), seen(), tagged(), seen()]));
    let pairs = |number| [(Some(id(number)), None), (None, Some(id(number)))];
    survives((0..50).map(|number| HashSet::from(pairs(number))));
}

#[test]
fn a_field_that_is_written_and_not_read_may_come_back_in_any_shape() {
    types! {
        struct Page { id: u8, #[serde(skip_deserializing)] host: Option<Host> }
        #[serde(tag = "kind")] enum Part { Page(Page), Flat { #[serde(flatten)] page: Page }, Id(Id) }
    }
    let parts = |host: Option<Host>| {
        let page = Page { id: 1, host };
        let bare = Part::Page(Page { id: 1, host: None });
        vec![Part::Page(page.clone()), Part::Flat { page }, Part::Id(Id { id: 1 }), bare]
    };
    let host = Host { address: IpAddr::from([10, 0, 0, 1]), port: None };
    let new = Cache::<u8, Vec<Part>>::new(9);
    new.restore(&saved(&Cache::<_, _>::from_iter([(0, parts(Some(host)))]))[..]).unwrap();
    assert_eq!(new.get(&0), Some(parts(None)));
}

#[test]
fn a_key_is_refused_only_if_a_field_that_is_not_read_comes_back_different() {
    let keyed = |total| saved(&Cache::<_, _>::from_iter([(WriteOnly { total, note: None }, 1)]));
    assert_eq!(Cache::<WriteOnly, u8>::new(9).restore(&keyed(0)[..]).unwrap().stored, 1);
    assert_refused::<WriteOnly, u8>(&keyed(1));
}

#[test]
fn what_is_nested_too_deeply_to_restore_does_not_save() {
    let list = |len| (0..len).fold(List(None), |rest, _| List(Some(Box::new(rest))));
    survives([list(255)]);
    let too_long: Cache<u8, List> = [(0, list(256))].into_iter().collect();
    assert!(too_long.save(std::io::sink()).unwrap_err().to_string().contains("nested"));
}

#[test]
fn a_value_of_another_shape_is_refused() {
    refused_as::<(u8, u8)>((1, 2, 3));
    refused_as::<(u8, u8, u8)>((1, 2));
    refused_as::<Vec<[u8; 1]>>(vec![[1, 2]]);
    refused_as::<TenantAndId>((1, 2));
    refused_as::<External>(BTreeMap::from([("Tuple".to_owned(), (1, 'a', 2))]));
    refused_as::<External>(BTreeMap::from([("Unit".to_owned(), 1)]));
    refused_as::<u8>(300);
    refused_as::<u8>(None::<u8>);
    refused_as::<f64>(1);
    refused_as::<f32>(0.1);
    refused_as::<String>(std::ffi::CString::from(c"text"));
    refused_as::<Vec<u8>>("text".to_owned());
}

#[test]
fn a_key_of_another_shape_is_refused_in_each_version() {
    let version_1 = |key: &[u8]| {
        snapshot_of(1, &[&[b"\x89\x01\xf4\x00\xf4\xf6\xf6\xf6", key, b"\x18\x63"].concat()])
    };
    let (triple, fields) =
        (version_1(b"\x83\x01\x02\x03"), version_1(b"\xa2\x66tenant\x01\x62id\x02"));
    assert_eq!(Cache::<(u8, u8, u8), u32>::new(9).restore(&triple[..]).unwrap().stored, 1);
    assert_eq!(Cache::<TenantAndId, u32>::new(9).restore(&fields[..]).unwrap().stored, 1);
    let (tagged, map) =
        (version_1(b"\xa2\x64type\x66Tagged\x62id\x02"), version_1(b"\xa1\x81\x01\x02"));
    assert_eq!(Cache::<Tagged, u32>::new(9).restore(&tagged[..]).unwrap().stored, 1);
    assert_eq!(Cache::<BTreeMap<(u8,), u8>, u32>::new(9).restore(&map[..]).unwrap().stored, 1);
    assert_refused::<(u32, u32), u32>(&triple);
    assert_refused::<Id, u32>(&fields);
    assert_refused::<(u32, u32), u32>(&saved(&Cache::<_, _>::from_iter([((1, 2, 3), 99)])));
    assert_refused::<Id, u32>(&saved(&Cache::<_, _>::from_iter([(
        TenantAndId { tenant: 1, id: 2 },
        99,
    )])));
}

#[test]
fn version_2_keeps_its_own_rules_for_fields_and_names() {
    types! {
        struct Gained { id: u32, note: Option<String> }
        struct Skipping { id: u32, #[serde(skip_deserializing)] tenant: u32 }
    }
    let version_2 = |value: &[u8]| {
        snapshot_of(2, &[&[b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6\x00", value].concat()])
    };
    let id = version_2(b"\xbf\x62id\x07\xf7\x82\x04\x00\xff");
    let tenant_and_id = version_2(b"\xbf\x66tenant\x01\x62id\x07\xf7\x82\x08\x00\xff");
    assert_eq!(Cache::<u8, Gained>::new(9).restore(&id[..]).unwrap().stored, 1);
    assert_eq!(Cache::<u8, Skipping>::new(9).restore(&tenant_and_id[..]).unwrap().stored, 1);
    assert_refused::<u8, Id>(&tenant_and_id);
}

#[test]
fn the_mapping_of_version_2_does_not_change() {
    let metadata = b"\x89\x01\xf4\xf4\x00\xf4\xf6\xf6\xf6\xf6";
    let key = b"\xbf\x62id\x07\xf7\x82\x04\x00\xff";
    let value = b"\x84\xa1\x63New\xd9\x32\x68\xf6\x64Unit\x63::1\xc2\x50";
    let record = [&metadata[..], key, value, &[0xff; 16]].concat();
    let cache = Cache::<Id, (External, External, IpAddr, u128)>::new(9);
    cache.restore(&snapshot_of(2, &[&record])[..]).unwrap();
    let expected = (External::New(Some(())), External::Unit, "::1".parse().unwrap(), u128::MAX);
    assert_eq!(cache.get(&Id { id: 7 }), Some(expected));
}

#[test]
fn raw_json_keeps_its_text_at_any_depth() {
    #[derive(Serialize, Deserialize)]
    struct Body(Box<RawValue>);

    #[derive(Serialize, Deserialize)]
    struct Response {
        body: Body,
        shared: Option<Arc<RawValue>>,
        // Its order changes, so that shapes are compared and not just bytes.
        parts: HashMap<u8, Box<RawValue>>,
    }

    fn round_trip<V: Serialize + DeserializeOwned + Send + Sync + 'static>(
        value: V,
    ) -> Cache<u8, V> {
        let cache = Cache::new(9);
        cache.restore(&saved(&Cache::<_, _>::from_iter([(0_u8, value)]))[..]).unwrap();
        cache
    }

    for text in ["null", "1.000", r#"{ "b": [1,  2], "a": "\u00e9" }"#] {
        let raw = || RawValue::from_string(text.into()).unwrap();
        assert_eq!(round_trip(raw()).get(&0).unwrap().get(), text);

        let parts = (0..20).map(|part| (part, raw())).collect();
        let cache = round_trip(Response { body: Body(raw()), shared: Some(raw().into()), parts });
        let response = cache.get_ref(&0).unwrap();
        let shared = response.shared.as_ref().unwrap();
        assert_eq!([response.body.0.get(), shared.get(), response.parts[&19].get()], [text; 3]);
    }
    let of_strings = saved(&Cache::<_, _>::from_iter([(0_u8, "1")]));
    assert_eq!(
        Cache::<u8, Box<RawValue>>::new(9).restore(&of_strings[..]).unwrap_err().kind(),
        Codec
    );
}
