//! Layers on a bus in memory, and the wire form of purges, which the previous release must still read and write.

use std::sync::mpsc;
use std::time::Duration;

use secondhand::bus::{Broker, BrokerError, Bus, Inbox, MemoryBroker};
use secondhand::http::CacheLayer;

use crate::site::{Fields, Site};

const PATIENCE: Duration = Duration::from_secs(60);
const A: Fields = &[("x-forwarded-host", "a.example")];
const B: Fields = &[("x-forwarded-host", "b.example")];
const GROUP: Fields = &[("cache-groups", "\"all pages\"")];

/// Shows the test the keys that a bus sends.
struct Tap {
    broker: MemoryBroker,
    keys: mpsc::Sender<String>,
}

impl Broker for Tap {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        for message in messages {
            let message: serde_json::Value = serde_json::from_str(message)?;
            for key in message["keys"].as_array().into_iter().flatten() {
                self.keys.send(key.as_str().unwrap().to_owned())?;
            }
        }
        self.broker.publish(messages)
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        self.broker.listen(inbox)
    }
}

struct Node {
    site: Site,
    bus: Bus,
    sent: mpsc::Receiver<String>,
}

impl Node {
    async fn on(broker: &MemoryBroker, configure: fn(CacheLayer) -> CacheLayer) -> Self {
        let (keys, sent) = mpsc::channel();
        let bus = Bus::new(Tap { broker: broker.clone(), keys });
        assert!(bus.wait_until_connected(PATIENCE));
        let site = Site::with(|layer| configure(layer).name("shop").bus(&bus)).await;
        Self { site, bus, sent }
    }

    /// The keys that it has sent since it was last asked, in alphabetical order.
    fn sent(&self) -> Vec<String> {
        assert!(self.bus.flush(PATIENCE));
        let mut keys = Vec::from_iter(self.sent.try_iter());
        keys.sort();
        keys
    }

    /// Returns once this node has applied `keys`, and all that was published before them.
    async fn receive(&mut self, broker: &MemoryBroker, keys: &[&str]) {
        self.site.miss("GET /last", &[], 200, &[], "").await;
        let keys = [keys, &["prefix * /last"]].concat();
        broker
            .publish(&[serde_json::json!({"v": 1, "cache": "shop", "keys": keys}).to_string()])
            .unwrap();
        crate::site::in_time(async { while self.site.is_hit("GET /last", &[]).await {} }).await;
        assert_eq!(self.bus.stats().rejected, 0);
    }
}

fn by_own_key(layer: CacheLayer) -> CacheLayer {
    layer.key(|request| format!("site {}", request.uri.path()))
}

#[tokio::test]
async fn the_previous_releases_purges_remove_every_site_and_spelling() {
    let broker = MemoryBroker::new();
    let mut node = Node::on(&broker, |layer| layer).await;
    node.site.miss("GET /stays", &[], 200, &[], "").await;
    for key in [
        "key example.com%20/caf%25c3%25a9",
        "key %20/caf%25C3%25A9",
        "prefix example.com /caf%25c3",
        "prefix * /caf",
        "group example.com all%20pages",
        "group * all%20pages",
    ] {
        for fields in [&[], A, B] {
            node.site.miss("GET /caf%C3%A9", fields, 200, GROUP, "").await;
        }
        node.receive(&broker, &[key]).await;
        assert_eq!(node.site.layer.stats().entries, 1, "{key}");
    }

    let mut node = Node::on(&broker, by_own_key).await;
    node.site.miss("GET /page", A, 200, &[], "").await;
    node.receive(&broker, &["key site%20/page"]).await;
    assert_eq!(node.site.layer.stats().entries, 0);
}

#[tokio::test]
async fn purges_are_sent_as_the_previous_release_spells_them() {
    let broker = MemoryBroker::new();
    let mut node = Node::on(&broker, |layer| layer).await;
    node.site.layer.purge(&"https://Example.com:443/caf%c3%a9?q".parse().unwrap());
    node.site.layer.purge_prefix(&"http://example.com:81/%7E".parse().unwrap());
    node.site.layer.purge_group("all pages");
    node.site.miss("PUT /page", &[("x-forwarded-proto", "https")], 204, &[], "").await;
    let expected = [
        "group * all%20pages",
        "key example.com%20/caf%25c3%25a9?q",
        "key example.com%20/page",
        "prefix example.com:81 /%257E",
    ];
    assert_eq!(node.sent(), expected);

    // That release files a forwarded site's pages under `Host`, and decodes any escape.
    node.site.miss("PUT /page", &[A[0], ("host", "app")], 204, &[], "").await;
    assert_eq!(node.sent(), ["key %61%70%70%20/page", "key a.example%20/page"]);

    let node = Node::on(&broker, by_own_key).await;
    node.site.layer.purge(&"http://example.com/page".parse().unwrap());
    assert_eq!(node.sent(), ["key example.com%20/page", "key site%20/page"]);
}

#[tokio::test]
async fn a_write_to_one_site_leaves_a_peers_pages_for_another() {
    let broker = MemoryBroker::new();
    let mut here = Node::on(&broker, |layer| layer).await;
    let mut there = Node::on(&broker, |layer| layer).await;
    for fields in [&[], A, B] {
        there.site.miss("GET /page", fields, 200, &[], "").await;
        there.site.miss("GET /member", fields, 200, GROUP, "").await;
    }
    here.site.miss("PUT /page", A, 204, &[("cache-group-invalidation", GROUP[0].1)], "").await;
    assert!(here.bus.flush(PATIENCE));
    there.receive(&broker, &[]).await;
    assert_eq!(there.site.layer.stats().entries, 2);
    assert!(there.site.is_hit("GET /page", B).await && there.site.is_hit("GET /member", B).await);
}

#[tokio::test]
async fn clones_with_other_settings_share_the_bus_and_send_each_purge_once() {
    let broker = MemoryBroker::new();
    let (keys, sent) = mpsc::channel();
    let bus = Bus::new(Tap { broker: broker.clone(), keys });
    assert!(bus.wait_until_connected(PATIENCE));
    let site = Site::new().await;
    let on_the_bus = site.layer.clone().bus(&bus).name("shop");
    let _another = on_the_bus.clone().ignore_reloads();
    let mut node = Node { site, bus, sent };

    node.site.miss("PUT /page", &[], 204, &[], "").await;
    assert_eq!(node.sent(), ["key example.com%20/page"]);
    node.site.miss("GET /page", &[], 200, &[], "").await;
    node.receive(&broker, &["key example.com%20/page"]).await;
    assert_eq!(node.site.layer.stats().entries, 0);
}
