//! Takes each sample in a fresh process, since the heap that one cache frees slows the next.
//!
//! A program starts itself again with a hidden flag, and the child answers with a line of numbers.

use std::io::{self, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;

/// Runs this program with `args`, and returns the numbers that it gave to [`answer`].
pub fn sample<const N: usize>(args: &[String]) -> Result<[f64; N]> {
    let name = format!("the sample `{}`", args.join(" "));
    let output = Command::new(std::env::current_exe()?)
        .args(args)
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot start {name}"))?;
    ensure!(output.status.success(), "{name} ended with {}", output.status);
    let text = String::from_utf8_lossy(&output.stdout);
    let numbers: Result<Vec<f64>, _> = text.split_whitespace().map(str::parse).collect();
    (numbers.ok())
        .and_then(|numbers| numbers.try_into().ok())
        .ok_or_else(|| anyhow!("{name} answered {text:?}, not {N} numbers"))
}

/// Hands a child's results to [`sample`].
pub fn answer(numbers: &[f64]) -> Result<()> {
    let numbers: Vec<_> = numbers.iter().map(f64::to_string).collect();
    Ok(writeln!(io::stdout(), "{}", numbers.join(" "))?)
}

/// How `value` is spelled on the command line.
pub fn name(value: &impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no variant is skipped");
    value.get_name().to_owned()
}

/// Warns that timings mean nothing in a build without optimisation.
pub fn warn_if_debug() {
    if cfg!(debug_assertions) {
        eprintln!("warning: this is a debug build; measure with --release");
    }
}
