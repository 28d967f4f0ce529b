//! One round of requests as calls of the script, and their replies.

use std::collections::HashMap;
use std::time::Duration;

use redis::{FromRedisValue, Value};

use super::backlog::ROUND_BYTES;
use super::keyspace::{Entry, Keyspace, Partition};
use super::request::{Claim, Found, Purge, Reply, Request, Store, Token};
use super::settings::Settings;
use crate::bus::purger::Invalidation;
use crate::bus::redis_broker::ScriptCall;

pub(super) const SCRIPT: &str = include_str!("tier.lua");

/// The requests for one partition of one cache.
#[derive(Default)]
struct Part {
    call: ScriptCall,
    /// Their places in the round.
    places: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Round {
    parts: HashMap<(Keyspace, Partition), Part>,
    len: usize,
}

/// What Redis has said to a round.
pub(super) struct Replies {
    pub(super) in_order: Vec<Reply>,
    /// The id of each partition's server, which is empty if that would not say.
    pub(super) servers: Vec<(Partition, String)>,
    pub(super) damaged: u64,
}

fn argument(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

impl Round {
    /// Has it reach every partition, whether or not it has a request for that.
    pub(super) fn probe(&mut self, keyspace: &Keyspace) {
        for partition in 0..keyspace.layout.partitions() {
            self.parts.entry((keyspace.clone(), partition)).or_default();
        }
    }

    pub(super) fn add(&mut self, request: &Request) {
        match request {
            Request::Purge(Purge { keyspace, item, .. }) => match item {
                Some(Invalidation::Key(key)) => {
                    self.add_for_entry(keyspace, &keyspace.entry(key), [argument("delete")])
                }
                Some(Invalidation::Tag(tag)) => self.add_for_all(
                    keyspace,
                    &[argument("tag"), argument(format_args!("{:x}", tag.to_hash()))],
                ),
                None => self.add_for_all(keyspace, &[argument("clear")]),
            },
            Request::Gap(keyspace) => self.add_for_all(keyspace, &[argument("gap")]),
            Request::Get { claim, rejected, .. } => {
                let rejected = String::from_iter(rejected.iter().map(|token| format!("{token} ")));
                self.add_for_claim("get", claim, [argument(rejected)]);
            }
            Request::Store { claim, kept, store } => {
                let kept = kept.map(argument).unwrap_or_default();
                match store {
                    Some(Store { record, tags, loaded_at, life }) => {
                        let [age, life] =
                            [loaded_at.elapsed(), *life].map(|span| argument(span.as_millis()));
                        self.add_for_claim(
                            "store",
                            claim,
                            [kept, age, life, argument(tags), record.clone()],
                        );
                    }
                    None => self.add_for_claim("discard", claim, [kept]),
                }
            }
            Request::Renew(claim) => self.add_for_claim("renew", claim, []),
            Request::Release(claim) => self.add_for_claim("release", claim, []),
        }
        self.len += 1;
    }

    fn add_for_claim(
        &mut self,
        name: &str,
        claim: &Claim,
        rest: impl IntoIterator<Item = Vec<u8>>,
    ) {
        let arguments = [argument(name), argument(claim.token)].into_iter().chain(rest);
        self.add_for_entry(&claim.keyspace, &claim.entry, arguments);
    }

    fn add_for_entry(
        &mut self,
        keyspace: &Keyspace,
        entry: &Entry,
        arguments: impl IntoIterator<Item = Vec<u8>>,
    ) {
        let call = self.call_for(keyspace, entry.partition);
        call.keys.push(entry.key.to_string());
        call.arguments.extend(arguments);
    }

    fn add_for_all(&mut self, keyspace: &Keyspace, arguments: &[Vec<u8>]) {
        for partition in 0..keyspace.layout.partitions() {
            self.call_for(keyspace, partition).arguments.extend_from_slice(arguments);
        }
    }

    fn call_for(&mut self, keyspace: &Keyspace, partition: Partition) -> &mut ScriptCall {
        let part = self.parts.entry((keyspace.clone(), partition)).or_default();
        part.places.push(self.len);
        &mut part.call
    }

    /// Has `run` make the calls, and sorts out its replies.
    pub(super) fn send(
        self,
        settings: &Settings,
        run: impl FnOnce(Vec<ScriptCall>) -> Result<Vec<Value>, String>,
    ) -> Result<Replies, String> {
        let reply_bytes = ROUND_BYTES.div_ceil(self.parts.len());
        let (mut calls, mut places) = (Vec::new(), Vec::new());
        for ((keyspace, partition), mut part) in self.parts {
            part.call.keys.insert(0, keyspace.state(partition));
            let heading = [
                argument(Token::random()),
                argument(settings.lease.as_millis()),
                argument(keyspace.layout.max_tags()),
                argument(settings.max_value_bytes),
                argument(reply_bytes),
            ];
            part.call.arguments.splice(..0, heading);
            calls.push(part.call);
            places.push((partition, part.places));
        }
        let in_order = Vec::from_iter((0..self.len).map(|_| Reply::Done));
        let mut replies = Replies { in_order, servers: Vec::new(), damaged: 0 };
        for (reply, (partition, places)) in run(calls)?.into_iter().zip(places) {
            replies.add(reply, partition, &places).ok_or("its reply is not the script's")?;
        }
        Ok(replies)
    }
}

fn items<const LEN: usize>(value: Value) -> Option<[Value; LEN]> {
    value.into_sequence().ok()?.try_into().ok()
}

fn read<T: FromRedisValue>(value: Value) -> Option<T> {
    T::from_redis_value(value).ok()
}

impl Replies {
    fn add(&mut self, reply: Value, partition: Partition, places: &[usize]) -> Option<()> {
        let [server, damaged, replies] = items(reply)?;
        self.servers.push((partition, read(server)?));
        self.damaged += read::<u64>(damaged)?;
        let replies =
            replies.into_sequence().ok().filter(|replies| replies.len() == places.len())?;
        for (reply, place) in replies.into_iter().zip(places) {
            // A purge of every partition is news if it is so for any.
            match read_reply(reply)? {
                Reply::Done => {}
                reply => self.in_order[*place] = reply,
            }
        }
        Some(())
    }
}

fn read_reply(reply: Value) -> Option<Reply> {
    let mut items = reply.into_sequence().ok()?.into_iter();
    Some(match &*read::<String>(items.next()?)? {
        "done" => Reply::Done,
        "news" => Reply::News,
        "stored" => Reply::Stored,
        "refused" => Reply::Refused,
        "found" => Reply::Found(items.map(read_found).collect::<Option<_>>()?),
        "busy" => Reply::Busy(Token::parse(&read::<String>(items.next()?)?)?),
        "leased" => Reply::Leased,
        "full" => Reply::Full,
        "later" => Reply::Later,
        _ => return None,
    })
}

fn read_found(found: Value) -> Option<Found> {
    let [token, since_lease, since_load, predates_gap, bytes, record] = items(found)?;
    Some(Found {
        token: Token::parse(&read::<String>(token)?)?,
        since_lease: Duration::from_millis(read(since_lease)?),
        since_load: Duration::from_millis(read(since_load)?),
        predates_gap: read(predates_gap)?,
        bytes: read(bytes)?,
        record: read(record)?,
    })
}
