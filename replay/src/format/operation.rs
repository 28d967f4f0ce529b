//! Which HTTP methods, commands and verbs read a key, and which change it.

use std::collections::HashMap;
use std::sync::LazyLock;

use heck::ToSnakeCase;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Read,
    /// A write, a deletion, or another method that a cache cannot answer.
    Write,
}

/// Which arguments of a command are keys.
#[derive(Clone, Copy)]
pub enum Keys {
    First,
    All,
    /// The first of each pair.
    Alternate,
}

/// The commands of Redis and memcached.
const COMMANDS: [(Operation, Keys, &str); 5] = [
    (Operation::Read, Keys::All, "mget exists touch sinter sunion sdiff pfcount gets"),
    (
        Operation::Read,
        Keys::First,
        "get getex getdel getset getrange getbit strlen bitcount hget hgetex hmget hgetall hkeys \
         hvals hlen hexists hstrlen hscan hrandfield lindex lrange llen lpos smembers sismember \
         smismember scard srandmember sscan zrange zrevrange zrangebyscore zrangebylex \
         zrevrangebyscore zrevrangebylex zscore zmscore zrank zrevrank zcard zcount zscan xrange \
         xrevrange xlen geopos geodist geosearch json.get",
    ),
    (Operation::Write, Keys::All, "del unlink"),
    (Operation::Write, Keys::Alternate, "mset msetnx"),
    (
        Operation::Write,
        Keys::First,
        "set setex psetex setnx setrange setbit append incr incrby incrbyfloat decr decrby expire \
         pexpire expireat pexpireat persist hset hsetnx hmset hdel hincrby hincrbyfloat lpush \
         rpush lpop rpop lset lrem ltrim sadd srem spop zadd zrem zincrby zremrangebyscore \
         zremrangebyrank xadd pfadd geoadd json.set add replace cas prepend delete",
    ),
];

const VERBS: [(Operation, &str); 2] = [
    (Operation::Read, "head read r select lookup fetch hit miss"),
    (
        Operation::Write,
        "post put patch options connect trace purge write w insert update upsert store remove \
         evict invalidate",
    ),
];

/// What a command does, by its name in lower case.
pub fn of_command(name: &str) -> Option<(Operation, Keys)> {
    static TABLE: LazyLock<HashMap<&str, (Operation, Keys)>> = LazyLock::new(|| {
        let mut table = HashMap::new();
        for (operation, keys, names) in COMMANDS {
            table.extend(names.split(' ').map(|name| (name, (operation, keys))));
        }
        table
    });
    TABLE.get(name).copied()
}

/// What the first known verb in a field such as `GET`, `PutObject` or `cache miss` does.
pub fn of_field(field: &str) -> Option<Operation> {
    if field.eq_ignore_ascii_case("get") {
        return Some(Operation::Read);
    }
    if !field.bytes().all(|byte| byte.is_ascii_alphabetic() || b" _.-:".contains(&byte)) {
        return None;
    }
    field.to_snake_case().split('_').find_map(|word| {
        let verb = VERBS.iter().find(|(_, verbs)| verbs.split(' ').any(|verb| verb == word));
        verb.map(|&(operation, _)| operation).or_else(|| Some(of_command(word)?.0))
    })
}
