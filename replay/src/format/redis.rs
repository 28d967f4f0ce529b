//! The output of Redis's `MONITOR`: `time [database client] "command" "argument" ...`.

use super::builder::{Builder, Fault, Meaning};
use super::number::is_digits;
use super::operation::{self, Keys, Operation};
use super::time::{TimeUnit, parse_decimal};
use super::words::quoted;
use crate::input::Lines;
use crate::text::excerpt;

/// A write is logged with its whole value.
pub const MAX_LINE_BYTES: usize = 64 << 20;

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
        let keys = match operation::of_command(&name) {
            Some((kind, keys)) if kind == Operation::Read || all_operations => keys,
            Some(_) => {
                out.leave_out_write("", None);
                return Ok(());
            }
            None => {
                out.leave_out_keyless();
                return Ok(());
            }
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
        || line.starts_with("Warning: ")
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
