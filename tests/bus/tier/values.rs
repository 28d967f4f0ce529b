//! What Redis holds, and what is made of other bytes.

use std::time::Duration;

use redis::Commands;
use secondhand::bus::{Link, ProblemKind, RedisBroker, SharedTier};
use secondhand::{Builder, Cache, Options};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Database, Error, broker, connected, entry, patient, tier};
use crate::PATIENCE;
use crate::server::Server;

/// The value that a new cache gives the key 1, if its loader would give `loaded`.
fn get_or<V>(tier: &SharedTier, builder: Builder<u32, V>, loaded: V) -> V
where
    V: Serialize + DeserializeOwned + Clone + Send + Sync + 'static,
{
    let load = move |_| Ok::<V, Error>(loaded.clone());
    let answer = builder.name("rows").loader(load).build_shared(tier).get(&1).unwrap();
    assert!(tier.flush(PATIENCE));
    answer.into_value().unwrap()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
}

mod later {
    #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    pub struct User {
        pub name: String,
        pub banned_until: Option<u64>,
    }
}

fn user(name: &str) -> User {
    User { name: name.to_owned() }
}

fn later_user(name: &str) -> later::User {
    later::User { name: name.to_owned(), banned_until: Some(1) }
}

#[test]
fn two_versions_of_a_service_each_keep_their_value_and_one_invalidation_ends_both() {
    let server = Server::start(&[]);
    let tier = tier(&server);
    let old = |name| get_or(&tier, Cache::builder(), user(name)).name;
    let new = |name| get_or(&tier, Cache::builder(), later_user(name)).name;
    assert_eq!([old("a"), new("b"), old("c"), new("d")], ["a", "b", "a", "b"]);
    assert!(tier.stats().mismatched > 0);
    let problem = tier.bus().last_problem().unwrap();
    assert!(
        problem.kind() == ProblemKind::TierValue && problem.to_string().contains("banned_until"),
        "{problem}"
    );
    Cache::<u32, User>::builder()
        .name("rows")
        .loader(|_| Err::<User, _>(()))
        .build_shared(&tier)
        .cache()
        .invalidate(&1);
    assert_eq!([new("e"), old("f"), new("g")], ["e", "f", "e"]);
}

#[test]
fn another_type_schema_or_tag_function_is_a_miss() {
    let server = Server::start(&[]);
    let tier = tier(&server);
    let tagged = |tag: u32| Cache::builder().tags(move |_, _| [tag]);
    assert_eq!(get_or(&tier, tagged(1), 1_u32), 1);
    assert_eq!(get_or(&tier, tagged(2), 2_u32), 2);
    assert_eq!(get_or(&tier, Cache::builder().schema_version(1), 3_u32), 3);
    assert_eq!(get_or(&tier, Cache::builder(), "4".to_owned()), "4");
    assert!(tier.stats().mismatched >= 3 && tier.stats().hits == 0);
}

#[test]
fn any_damage_is_a_counted_miss_and_is_repaired() {
    let (server, database) = (Server::start(&[]), Database::default());
    let node = database.node(&server);
    node.get(1);
    let (mut redis, key) =
        (redis::Client::open(server.url()).unwrap().get_connection().unwrap(), entry(1));
    let whole: Vec<u8> = redis.hget(&key, "data1").unwrap();
    let flipped = (0..whole.len()).map(|place| {
        let mut bytes = whole.clone();
        bytes[place] ^= 1;
        bytes
    });
    let records = flipped.chain((0..whole.len()).map(|len| whole[..len].to_vec()));
    let mut harms = Vec::from_iter(records.map(|record| redis::Cmd::hset(&key, "data1", record)));
    harms.extend([
        redis::Cmd::hset(&key, "head1", "x"),
        redis::Cmd::hdel(&key, "data1"),
        redis::Cmd::set(&key, "x"),
    ]);
    for (value, harm) in (1..).zip(harms) {
        let damaged = node.tier.stats().damaged;
        database.set(value);
        harm.exec(&mut redis).unwrap();
        assert_eq!(
            (node.reload(1), node.reload(1), database.loads()),
            (Some(value), Some(value), value + 1)
        );
        assert!(node.tier.stats().damaged > damaged);
    }
    assert_eq!(node.tier.stats().failures, 0);
}

#[test]
fn an_oversized_value_is_neither_stored_nor_read() {
    let server = Server::start(&[]);
    let (small, large) =
        (connected(patient().max_value_bytes(100), broker(&server)), tier(&server));
    let get = |tier, letter: &str| get_or(tier, Cache::builder(), letter.repeat(100)).remove(0);
    assert_eq!(
        [get(&small, "a"), get(&large, "b"), get(&small, "c"), get(&large, "d")],
        ['a', 'b', 'c', 'b']
    );
    assert_eq!((small.stats().oversized, small.stats().stores), (3, 0));
}

#[test]
fn large_values_come_over_several_round_trips() {
    let server = Server::start(&[]);
    let tier = tier(&server);
    let keys = Vec::from_iter(0..20_u32);
    for letter in ["a", "b"] {
        let cache = Cache::<u32, String>::builder()
            .name("pages")
            .loader(move |_| Ok::<_, Error>(letter.repeat(500_000)))
            .build_shared(&tier);
        let before = tier.stats().round_trips;
        let pages: Vec<secondhand::Answer<String>> =
            cache.get_many(&keys).into_iter().map(Result::unwrap).collect();
        assert!(pages.iter().all(|page| page.value().unwrap().starts_with('a')));
        assert!(tier.flush(PATIENCE) && tier.stats().round_trips >= before + 3);
    }
}

#[test]
fn no_channel_name_or_key_reaches_another_caches_entry() {
    let server = Server::start(&[]);
    let texts = [
        "",
        "a",
        "a/1:a",
        "1:a/a",
        "{a}",
        "}",
        "a b\r\n",
        "\" .. redis.call('FLUSHALL') .. \"",
        "%s\0é",
    ];
    for round in 0..2 {
        for channel in [texts[1], texts[2]] {
            let tier = connected(
                patient(),
                RedisBroker::open(&server.url()).unwrap().channel(channel).timeout(PATIENCE),
            );
            for name in texts {
                let load = move |key| {
                    if round == 0 { Ok(format!("{channel}|{name}|{key}")) } else { Err("a miss") }
                };
                let cache =
                    Cache::<String, String>::builder().name(name).loader(load).build_shared(&tier);
                for key in texts {
                    assert_eq!(
                        cache.get(key).unwrap().into_value().unwrap(),
                        format!("{channel}|{name}|{key}")
                    );
                }
            }
            assert!(tier.flush(PATIENCE) && tier.stats().mismatched == 0);
        }
    }
    assert!(
        server.cli(&["INFO", "keyspace"]).contains("keys=182,expires=182"),
        "{}",
        server.cli(&["INFO", "keyspace"])
    );
}

#[test]
fn keys_may_be_structs_however_a_sender_writes_them_or_have_a_codec() {
    #[derive(Clone, Hash, PartialEq, Eq, Serialize, Deserialize)]
    struct Page {
        site: u32,
        number: u32,
    }

    let server = Server::start(&[]);
    let tier = tier(&server);
    let pages = Cache::<Page, u32>::builder()
        .name("pages")
        .loader(|_| Ok::<_, Error>(0))
        .build_shared(&tier);
    let link = Link::<std::net::IpAddr>::with_codec(ToString::to_string, str::parse);
    let hosts = Cache::<_, u32>::builder()
        .name("hosts")
        .loader(|_| Ok::<_, Error>(0))
        .build_shared_with(&tier, link);
    assert!(
        pages.get(&Page { site: 1, number: 2 }).is_ok()
            && hosts.get(&"::1".parse::<std::net::IpAddr>().unwrap()).is_ok()
    );
    assert!(tier.flush(PATIENCE));
    let entries = || server.cli(&["KEYS", "*s/*"]);
    assert_eq!(entries().lines().count(), 2);
    server.cli(&[
        "PUBLISH",
        "secondhand",
        r#"{"v":1,"cache":"pages","keys":[{ "number": 2, "site": 1 }]}"#,
    ]);
    server.cli(&["PUBLISH", "secondhand", r#"{"v":1,"cache":"hosts","keys":["0:0::1"]}"#]);
    crate::support::eventually("both go", || entries().is_empty());
}

#[test]
fn version_1_of_the_format_is_what_is_written_and_is_read() {
    const FIXTURE: &[u8] = include_bytes!("../../fixtures/tier-value-v1.bin");
    let server = Server::start(&[]);
    let tier = tier(&server);
    let options = Options::new().ttl(Duration::from_secs(3_600)).weight(3).pinned().tag("own");
    let cache = |name: &'static str| {
        let builder =
            Cache::<u32, User>::builder().name("rows").schema_version(7).tags(|_, _| ["all"]);
        builder.loader(move |_| Ok::<_, Error>((user(name), options))).build_shared(&tier)
    };
    let mut redis = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    assert!(cache("Ada").get(&1).is_ok() && tier.flush(PATIENCE));
    let written: Vec<u8> = redis.hget(entry(1), "data1").unwrap();
    assert_eq!(written, FIXTURE);

    // The whole entry, as docs/shared-tier.md gives it.
    let state = entry(1).trim_end_matches("/1").to_owned();
    let epoch: String = redis.hget(state, "epoch").unwrap();
    let now = redis::cmd("TIME").query::<(u64, u64)>(&mut redis).unwrap().0 * 1_000;
    let head = format!("{:032x} {epoch} 0 {now} {now} {} *", 1, now + 3_600_000);
    redis::pipe()
        .del(entry(1))
        .hset(entry(1), "head2", head)
        .hset(entry(1), "data2", FIXTURE)
        .exec(&mut redis)
        .unwrap();
    assert_eq!(cache("loaded").get(&1).unwrap().into_value(), Some(user("Ada")));
}

#[test]
fn a_version_that_spells_a_key_differently_purges_its_own_spelling() {
    #[derive(Clone, Default, Hash, PartialEq, Eq, Serialize, Deserialize)]
    struct Old {
        site: u32,
        number: u32,
    }

    #[derive(Clone, Default, Hash, PartialEq, Eq, Serialize, Deserialize)]
    struct New {
        number: u32,
        site: u32,
    }

    let server = Server::start(&[]);
    let (old_tier, new_tier) = (tier(&server), tier(&server));
    let old = Cache::<Old, u32>::builder()
        .name("pages")
        .loader(|_| Ok::<_, Error>(0))
        .build_shared(&old_tier);
    let new = Cache::<New, u32>::builder()
        .name("pages")
        .loader(|_| Ok::<_, Error>(0))
        .build_shared(&new_tier);
    assert!(new.get(&New::default()).is_ok() && new_tier.flush(PATIENCE));
    old.cache().invalidate(&Old::default());
    crate::support::eventually("it hears", || new.cache().is_empty());
    assert!(new.get(&New::default()).is_ok() && new_tier.stats().hits == 0);
}
