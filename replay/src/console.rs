//! Notes, errors and progress on standard error, kept apart from the results.

use std::fmt;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

/// A run shorter than this shows no progress.
const QUIET_START: Duration = Duration::from_secs(1);

/// How many steps a tight loop takes between two calls of [`Console::progress`].
pub const PROGRESS_STRIDE: usize = 1 << 16;

/// Standard error. Progress is drawn only if that is a terminal.
pub struct Console {
    bar: ProgressBar,
    started: Instant,
}

impl Console {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        Self { bar: ProgressBar::new_spinner().with_style(style), started: Instant::now() }
    }

    pub fn note(&self, message: &str) {
        self.say("note", message);
    }

    pub fn error(&self, message: &str) {
        self.say("error", message);
    }

    /// Ignores a failed write: losing a message must not end a run, and there is nowhere to tell.
    fn say(&self, label: &str, message: &str) {
        let _ = self.suspend(|| writeln!(io::stderr(), "{label}: {message}"));
    }

    /// Shows `status` in place of the last one.
    pub fn progress(&self, status: fmt::Arguments<'_>) {
        if self.started.elapsed() >= QUIET_START {
            self.bar.set_message(status.to_string());
        }
    }

    /// Wipes the progress line while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        if self.bar.message().is_empty() { print() } else { self.bar.suspend(print) }
    }
}
