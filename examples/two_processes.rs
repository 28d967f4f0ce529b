//! Two processes cache a file's text, and stay in step over Redis while one of them changes it.
//!
//! ```sh
//! cargo run --features redis --example two_processes redis://127.0.0.1:6379
//! ```

use std::error::Error;
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use secondhand::Cache;
use secondhand::bus::{Bus, RedisBroker};

const PATIENCE: Duration = Duration::from_secs(5);

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let outcome = match &Vec::from_iter(env::args().skip(1))[..] {
        [url] => read(url),
        [url, path, text] => write(url, path, text),
        _ => Err("usage: two_processes REDIS_URL".into()),
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn connect(url: &str) -> Outcome<(Bus, Cache<String, String>)> {
    let bus = Bus::new(RedisBroker::open(url)?.channel("secondhand-example"));
    if !bus.wait_until_connected(PATIENCE) {
        return Err(bus.last_problem().map_or_else(|| "Redis does not answer".into(), Into::into));
    }
    // The time to live covers a writer that dies before it has published.
    let files =
        Cache::builder().name("files").time_to_live(Duration::from_secs(600)).build_on(&bus);
    Ok((bus, files))
}

fn read(url: &str) -> Outcome<()> {
    let (_, files) = connect(url)?;
    let file = tempfile::NamedTempFile::new()?;
    let path = file.path().to_str().ok_or("the temporary folder's name is not UTF-8")?;
    for text in ["red", "green", "blue"] {
        if !Command::new(env::current_exe()?).args([url, path, text]).status()?.success() {
            return Err("the writer failed".into());
        }
        let deadline = Instant::now() + PATIENCE;
        while files.try_get_or_insert_with(path, || fs::read_to_string(path))? != text {
            if Instant::now() > deadline {
                return Err("the invalidation did not arrive".into());
            }
            thread::sleep(Duration::from_millis(1));
        }
        println!("process {} now has {text}", std::process::id());
    }
    Ok(())
}

fn write(url: &str, path: &str, text: &str) -> Outcome<()> {
    let (bus, files) = connect(url)?;
    // The source first, so that whoever loads after the invalidation finds the new text.
    fs::write(path, text)?;
    files.invalidate(path);
    println!("process {} wrote {text}", std::process::id());
    bus.flush(PATIENCE).then_some(()).ok_or_else(|| "the invalidation was not sent".into())
}
