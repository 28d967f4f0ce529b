//! The output of Redis's `MONITOR`: `time [database client] "command" "argument" ...`.

use super::builder::{Builder, Fault, Meaning};
use super::number::is_digits;
use super::quoted::quoted;
use super::time::{TimeUnit, parse_decimal};
use crate::input::Lines;
use crate::text::excerpt;

/// A write is logged with its whole value.
pub const MAX_LINE_BYTES: usize = 64 << 20;

/// Which arguments of a command are keys.
#[derive(Clone, Copy)]
enum Keys {
    First,
    All,
    /// The first of each pair.
    Alternate,
}

struct Command<'a> {
    time: i128,
    database: &'a str,
    name: &'a str,
    arguments: &'a str,
}

pub fn read(lines: Lines, all_operations: bool, out: &mut Builder<'_>) -> Result<Meaning, String> {
    let mut name = String::new();
    let mut key = String::new();
    out.read_lines(lines, |line, out| {
        if is_chatter(line) {
            return Ok(());
        }
        let command = Command::parse(line)
            .ok_or_else(|| format!("{} is not a line of MONITOR's output", excerpt(line)))?;
        command.name.clone_into(&mut name);
        name.make_ascii_lowercase();
        let Some(keys) = read_keys(&name).or_else(|| write_keys(&name).filter(|_| all_operations))
        else {
            out.leave_out();
            return Ok(());
        };
        for argument in command.keys(keys)? {
            key.clear();
            // No argument holds a bare quote, so this keeps the databases' keys apart.
            if command.database != "0" {
                key.extend([command.database, " \""]);
            }
            key.push_str(argument);
            out.add(&key, None, Some(command.time))?;
        }
        Ok::<(), Fault>(())
    })?;
    let commands = if all_operations { "read or write" } else { "read" };
    Ok(Meaning { description: format!("each key that a {commands} names"), is_weighted: false })
}

pub fn is_command(line: &str) -> bool {
    Command::parse(line).is_some()
}

/// What redis-cli prints around the commands.
fn is_chatter(line: &str) -> bool {
    matches!(line.trim(), "OK" | "+OK" | "Error: Server closed the connection")
}

impl<'a> Command<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        // The plus is the protocol's, and shows when the output is taken from a plain socket.
        let (time, rest) = line.trim().trim_start_matches('+').split_once(' ')?;
        let (database, rest) = rest.strip_prefix('[')?.split_once(' ')?;
        let (name, arguments) = quoted(&rest[rest.find('"')?..])?;
        let time = parse_decimal(time, TimeUnit::S)?;
        is_digits(database).then_some(Self { time, database, name, arguments })
    }

    fn keys(&self, keys: Keys) -> Result<impl Iterator<Item = &'a str>, String> {
        let mut arguments = Vec::new();
        let mut rest = self.arguments;
        while !rest.is_empty() {
            let (argument, after) =
                quoted(rest).ok_or("an argument is cut short, or not in quotes")?;
            arguments.push(argument);
            rest = after;
        }
        if arguments.is_empty() {
            return Err(format!("{} has no key", excerpt(self.name)));
        }
        let (count, step) = match keys {
            Keys::First => (1, 1),
            Keys::All => (usize::MAX, 1),
            Keys::Alternate => (usize::MAX, 2),
        };
        Ok(arguments.into_iter().step_by(step).take(count))
    }
}

fn read_keys(command: &str) -> Option<Keys> {
    const FIRST: &[&str] = &[
        "get",
        "getex",
        "getdel",
        "getset",
        "getrange",
        "getbit",
        "strlen",
        "bitcount",
        "hget",
        "hgetex",
        "hmget",
        "hgetall",
        "hkeys",
        "hvals",
        "hlen",
        "hexists",
        "hstrlen",
        "hscan",
        "hrandfield",
        "lindex",
        "lrange",
        "llen",
        "lpos",
        "smembers",
        "sismember",
        "smismember",
        "scard",
        "srandmember",
        "sscan",
        "zrange",
        "zrevrange",
        "zrangebyscore",
        "zrangebylex",
        "zrevrangebyscore",
        "zrevrangebylex",
        "zscore",
        "zmscore",
        "zrank",
        "zrevrank",
        "zcard",
        "zcount",
        "zscan",
        "xrange",
        "xrevrange",
        "xlen",
        "geopos",
        "geodist",
        "geosearch",
        "json.get",
    ];
    match command {
        "mget" | "exists" | "touch" | "sinter" | "sunion" | "sdiff" | "pfcount" => Some(Keys::All),
        _ => FIRST.contains(&command).then_some(Keys::First),
    }
}

fn write_keys(command: &str) -> Option<Keys> {
    const FIRST: &[&str] = &[
        "set",
        "setex",
        "psetex",
        "setnx",
        "setrange",
        "setbit",
        "append",
        "incr",
        "incrby",
        "incrbyfloat",
        "decr",
        "decrby",
        "expire",
        "pexpire",
        "expireat",
        "pexpireat",
        "persist",
        "hset",
        "hsetnx",
        "hmset",
        "hdel",
        "hincrby",
        "hincrbyfloat",
        "lpush",
        "rpush",
        "lpop",
        "rpop",
        "lset",
        "lrem",
        "ltrim",
        "sadd",
        "srem",
        "spop",
        "zadd",
        "zrem",
        "zincrby",
        "zremrangebyscore",
        "zremrangebyrank",
        "xadd",
        "pfadd",
        "geoadd",
        "json.set",
    ];
    match command {
        "del" | "unlink" => Some(Keys::All),
        "mset" | "msetnx" => Some(Keys::Alternate),
        _ => FIRST.contains(&command).then_some(Keys::First),
    }
}
