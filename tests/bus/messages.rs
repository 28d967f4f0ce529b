//! The format of messages, and what becomes of bad ones.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use secondhand::Cache;
use secondhand::bus::{Broker, BrokerError, Bus, Inbox, Link, MemoryBroker, ProblemKind};
use serde_json::{Value, json};

use crate::{PATIENCE, connected, missing, numbers, settle};

#[derive(Default)]
struct Recorder(MemoryBroker, Mutex<Vec<String>>);

impl Broker for Recorder {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        self.1.lock().unwrap().extend_from_slice(messages);
        self.0.publish(messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        self.0.listen(inbox)
    }
}

/// Invalidates `key` in a namesake cache, and returns the message without its sender.
fn message_for<K: std::hash::Hash + Eq + Clone + Send + Sync + 'static>(
    key: K,
    link: Link<K>,
) -> Value {
    let recorder = Arc::new(Recorder::default());
    let bus = connected(Arc::clone(&recorder));
    let [ours, theirs] =
        [(); 2].map(|()| Cache::builder().name("a \"name\"\n").build_on_with(&bus, link.clone()));
    theirs.local().insert(key.clone(), ());
    ours.invalidate(&key);
    settle(&bus, &bus);
    assert!(theirs.is_empty());
    let mut message: Value = serde_json::from_str(&recorder.1.lock().unwrap()[0]).unwrap();
    assert_eq!(
        message.as_object_mut().unwrap().remove("sender").unwrap().as_str().unwrap().len(),
        32
    );
    message
}

#[test]
fn keys_travel_as_they_read() {
    let with_keys = |keys| json!({"v": 1, "cache": "a \"name\"\n", "keys": keys, "seq": 1});
    assert_eq!(message_for("é\"\r\n".to_owned(), Link::new()), with_keys(json!(["é\"\r\n"])));
    assert_eq!(message_for(u64::MAX, Link::new()), with_keys(json!([u64::MAX])));
    assert_eq!(message_for((-1, Some("a".to_owned())), Link::new()), with_keys(json!([[-1, "a"]])));
    assert_eq!(
        message_for(
            Ipv4Addr::LOCALHOST,
            Link::with_codec(|key| format!("ip:{key}"), |text| text[3..].parse())
        ),
        with_keys(json!(["ip:127.0.0.1"]))
    );
    assert!(message_for(u128::MAX, Link::new())["keys"][0].is_number());
}

#[test]
fn a_key_that_cannot_travel_becomes_an_order_to_clear() {
    let clear = json!({"v": 1, "cache": "a \"name\"\n", "clear": true, "seq": 1});
    assert_eq!(message_for("x".repeat(256 << 10), Link::new()), clear);
    assert_eq!(message_for(BTreeMap::from([((1, 2), 3)]), Link::new()), clear);
    assert_eq!(message_for(1, Link::with_codec(|_| panic!("no"), str::parse)), clear);
}

#[test]
fn many_keys_make_few_messages_and_no_gap() {
    let recorder = Arc::new(Recorder::default());
    let bus = connected(Arc::clone(&recorder));
    let [ours, theirs] = [(); 2].map(|()| Cache::builder().name("long").build_on(&bus));
    let keys = || (0..2_000).map(|number| format!("{number:01000}"));
    keys().chain(["kept".to_owned()]).for_each(|key| _ = theirs.local().insert(key, ()));
    keys().for_each(|key| _ = ours.invalidate(&key));
    assert!(bus.flush(PATIENCE));
    assert_eq!(bus.stats().published, 2_000);
    settle(&bus, &bus);
    assert_eq!(Vec::from_iter(theirs.keys()), ["kept"]);
    assert!(recorder.1.lock().unwrap().iter().all(|message| message.len() < 40_000));
}

/// Delivers messages to a cache of 0 to 9. Returns the keys that went, and the problems reported.
fn outcome(messages: &[&str]) -> (Vec<u32>, Vec<ProblemKind>) {
    let (broker, kinds) = (MemoryBroker::new(), Arc::new(Mutex::new(Vec::new())));
    let reported = Arc::clone(&kinds);
    let report = move |problem: &secondhand::bus::Problem| {
        reported.lock().unwrap().push(problem.kind());
        panic!("a reporter may panic");
    };
    let bus = Bus::builder().on_problem(report).build(broker.clone());
    assert!(bus.wait_until_connected(PATIENCE));
    let (cache, last) = (numbers(&bus), Cache::<String, ()>::builder().name("last").build_on(&bus));
    let messages = messages.iter().chain([
        &r#"{"v":1,"cache":"last","keys":[42]}"#,
        &r#"{"v":1,"cache":"nobody","clear":true}"#,
    ]);
    last.local().insert("42".to_owned(), ());
    broker.publish(&Vec::from_iter(messages.map(|message| message.to_string()))).unwrap();
    crate::support::eventually("all have arrived", || bus.stats().unclaimed == 1);
    let (stats, kinds) = (bus.stats(), kinds.lock().unwrap().clone());
    assert!(last.is_empty() && stats.rejected + stats.gaps == kinds.len() as u64, "{stats:?}");
    (missing(&cache), kinds)
}

#[test]
fn a_message_needs_no_sender_and_may_have_more_fields() {
    assert_eq!(
        outcome(&[r#" {"keys": [1, "2"], "cache": "num\u0062ers", "why": {}, "v": 1}"#]),
        (vec![1, 2], vec![])
    );
}

#[test]
fn a_gap_clears_and_a_repeat_does_not() {
    let from = |sender: &str, seq: u32| {
        json!({"v": 1, "cache": "numbers", "keys": [seq], "sender": sender, "seq": seq}).to_string()
    };
    assert_eq!(
        outcome(&[&from("a", 3), &from("b", 7), &from("a", 4), &from("a", 3), &from("a", 5)]),
        (vec![3, 4, 5, 7], vec![])
    );
    assert_eq!(
        outcome(&[&from("a", 3), &from("a", 5)]),
        (Vec::from_iter(0..10), vec![ProblemKind::Gap])
    );
}

#[test]
fn a_bad_message_is_reported_and_clears_only_if_it_may_be_real() {
    let (huge, deep) = (
        "x".repeat((1 << 20) + 1),
        format!(r#"{{"v":1,"cache":"numbers","keys":[{}"#, "[".repeat(500_000)),
    );
    for (message, kind, lost) in [
        ("", ProblemKind::Malformed, 0),
        ("hello", ProblemKind::Malformed, 0),
        (r#"[1,"numbers",[1]]"#, ProblemKind::Malformed, 0),
        (r#"{"cache":"numbers","keys":[1]}"#, ProblemKind::Malformed, 0),
        (r#"{"v":1,"cache":"numbers","key":1}"#, ProblemKind::Malformed, 0),
        (&deep, ProblemKind::Malformed, 0),
        (&huge, ProblemKind::Oversized, 0),
        (&format!("{{{huge}"), ProblemKind::Oversized, 10),
        (r#"{"v":2,"caches":[]}"#, ProblemKind::UnknownVersion, 10),
        (r#"{"v":1,"cache":"numbers","keys":["one"]}"#, ProblemKind::UnreadableKey, 10),
    ] {
        assert_eq!(outcome(&[message]), (Vec::from_iter(0..lost), vec![kind]), "{message:.60}");
    }
}

#[test]
fn no_problem_quotes_a_key() {
    #[derive(PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
    enum Role {
        Admin,
    }

    let broker = MemoryBroker::new();
    let problems = Arc::new(Mutex::new(Vec::new()));
    let reported = Arc::clone(&problems);
    let bus = Bus::builder()
        .on_problem(move |problem| reported.lock().unwrap().push(format!("{problem} {problem:?}")))
        .build(broker.clone());
    assert!(bus.wait_until_connected(PATIENCE));
    let _by_serde = (numbers(&bus), Cache::<Role, ()>::builder().name("numbers").build_on(&bus));
    let quoting =
        Link::with_codec(String::clone, |text| Err::<String, _>(format!("bad key {text}")));
    let by_codec = Cache::<String, ()>::builder().name("numbers").build_on_with(&bus, quoting);
    by_codec.invalidate("session-7f3a9c");
    let messages = [
        r#"{"v":1,"cache":"numbers","keys":["session-7f3a9c"]}"#,
        r#"{"v":1,"cache":"numbers","keys":"session-7f3a9c"}"#,
        r#"{"v":"session-7f3a9c"}"#,
    ];
    broker.publish(&messages.map(str::to_owned)).unwrap();
    settle(&bus, &bus);
    let problems = problems.lock().unwrap();
    assert_eq!(problems.len(), 6, "{problems:?}");
    assert!(problems.iter().all(|problem| !problem.contains("7f3a9c")), "{problems:?}");
}
