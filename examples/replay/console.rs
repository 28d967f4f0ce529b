//! Notes, errors and progress, kept apart from the results.
//!
//! Write errors are ignored: losing a message must not end a run, and there is nowhere to tell.

use std::fmt;
use std::io::Write;
use std::time::{Duration, Instant};

/// A run shorter than this shows no progress.
const QUIET_START: Duration = Duration::from_secs(1);
const TERMINAL_INTERVAL: Duration = Duration::from_millis(200);
const LOG_INTERVAL: Duration = Duration::from_secs(5);

pub struct Console<'a> {
    sink: &'a mut dyn Write,
    /// A terminal has one progress line, rewritten in place; a log gets a new one now and then.
    is_terminal: bool,
    next_progress: Instant,
    /// The width of the progress line now on the terminal.
    shown: usize,
}

impl<'a> Console<'a> {
    pub fn new(sink: &'a mut dyn Write, is_terminal: bool) -> Self {
        Self { sink, is_terminal, next_progress: Instant::now() + QUIET_START, shown: 0 }
    }

    pub fn say(&mut self, label: &str, message: &str) {
        self.clear();
        let _ = writeln!(self.sink, "{label}: {message}");
    }

    /// Shows `status`, unless it is too soon after the last one.
    pub fn progress(&mut self, status: fmt::Arguments) {
        self.progress_at(Instant::now(), status);
    }

    fn progress_at(&mut self, now: Instant, status: fmt::Arguments) {
        if now < self.next_progress {
            return;
        }
        if self.is_terminal {
            let line = format!("{:1$}", status.to_string(), self.shown);
            let _ = write!(self.sink, "\r{line}");
            self.shown = line.len();
            self.next_progress = now + TERMINAL_INTERVAL;
        } else {
            let _ = writeln!(self.sink, "{status}");
            self.next_progress = now + LOG_INTERVAL;
        }
    }

    /// Wipes the progress line, so that other output starts on a clean one.
    pub fn clear(&mut self) {
        if self.shown > 0 {
            let _ = write!(self.sink, "\r{:1$}\r", "", self.shown);
            self.shown = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(is_terminal: bool) -> String {
        let mut sink = Vec::new();
        let mut console = Console::new(&mut sink, is_terminal);
        let due = console.next_progress;
        console.progress_at(due - QUIET_START, format_args!("early"));
        console.progress_at(due, format_args!("first"));
        console.progress_at(due, format_args!("too soon"));
        console.progress_at(due + LOG_INTERVAL, format_args!("2nd"));
        console.say("note", "done");
        String::from_utf8(sink).unwrap()
    }

    #[test]
    fn a_log_gets_a_line_now_and_then() {
        assert_eq!(shown(false), "first\n2nd\nnote: done\n");
    }

    #[test]
    fn a_terminal_has_its_line_rewritten_and_wiped() {
        assert_eq!(shown(true), "\rfirst\r2nd  \r     \rnote: done\n");
    }
}
