//! The cache that the fixtures `orders-v*.bin` were saved from. Its types and entries never change.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use secondhand::{Builder, Cache, Options};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Hash, PartialEq, Eq, Serialize, Deserialize)]
pub struct OrderId {
    pub shop: String,
    pub number: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    total: Cents,
    state: State,
    payment: Payment,
    contact: Contact,
    client: IpAddr,
    coupon: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    lines: Vec<(u128, i16, f64)>,
    parcel: Parcel,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Cents(u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum State {
    Open,
    Paid(Cents),
    Split(u8, u8),
    Sent { carrier: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "by")]
enum Payment {
    Cash,
    Card { last_digits: u16 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Contact {
    Phone(u64),
    Post { town: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Parcel {
    grams: u32,
    #[serde(flatten)]
    labels: BTreeMap<String, bool>,
}

pub fn id(number: u32) -> OrderId {
    OrderId { shop: "Zürich".into(), number }
}

pub fn order(number: u32) -> Order {
    let is_odd = number % 2 == 1;
    Order {
        total: Cents(u64::from(number) << 32),
        state: match number {
            0 => State::Open,
            1 => State::Paid(Cents(5)),
            2 => State::Split(1, 2),
            _ => State::Sent { carrier: "post".into() },
        },
        payment: if is_odd { Payment::Card { last_digits: 4242 } } else { Payment::Cash },
        contact: if is_odd { Contact::Phone(117) } else { Contact::Post { town: "Bern".into() } },
        client: IpAddr::from([10, 0, 0, 1]),
        coupon: is_odd.then(|| "spring".into()),
        note: (number == 2).then(|| "ring twice".into()),
        lines: vec![(u128::MAX, -3, 0.1); number as usize],
        parcel: Parcel { grams: 250, labels: [("fragile".into(), is_odd)].into() },
    }
}

pub fn filled(builder: Builder<OrderId, Order>) -> Cache<OrderId, Order> {
    let cache =
        builder.name("orders").weigher(|_, _| 2).time_to_live(Duration::from_secs(100)).build();
    let options = [
        Options::new(),
        Options::new().ttl(Duration::from_secs(500)),
        Options::new().weight(40),
        Options::new().pinned(),
        Options::new().ttl(Duration::MAX),
    ];
    for (number, options) in (0..).zip(options) {
        cache.insert_with(id(number), order(number), options);
    }
    cache
}
