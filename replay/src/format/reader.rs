//! Reads a whole trace in whichever format it has.

use std::io::Read;

use super::builder::{Builder, Meaning};
use super::columns::Columns;
use super::detect::detect;
use super::key_list::KeyList;
use super::options::{Format, Needs, ReadOptions, Weights};
use super::pairs::{self, Pairs};
use super::preview::Preview;
use super::record::Splitter;
use super::request_log::RequestLog;
use super::selection::Selection;
use super::time::TimeUnit;
use super::twitter::Twitter;
use super::w3c::W3c;
use super::{arc, doubts, oracle_general, redis, rows};
use crate::console::Console;
use crate::input::{self, MAX_LINE_BYTES, Text};
use crate::workload::Workload;

/// What a reader made of a trace, and how else it could be read.
struct Outcome {
    format: Format,
    meaning: Meaning,
    /// The first lines as fields, if the format has any.
    fields: Option<Preview>,
}

/// Reads a whole trace. An error names the trace, and the line if one is at fault.
pub fn read(
    name: &str,
    input: Box<dyn Read>,
    options: &ReadOptions,
    needs: Needs,
    console: &Console,
) -> Result<Workload, String> {
    let read = || {
        let mut builder = Builder::new(options, needs, console);
        let Outcome { format, meaning, fields } =
            read_into(input::decompress(input)?, needs, &mut builder)?;
        let workload = builder.finish(name, format, meaning)?;
        if !options.allow_distinct {
            doubts::check_repeats(&workload, fields)?;
        }
        Ok(workload)
    };
    read().map_err(|cause: String| format!("{name}: {cause}"))
}

fn read_into(input: Box<dyn Read>, needs: Needs, out: &mut Builder<'_>) -> Result<Outcome, String> {
    let options = out.options;
    if let Some(format @ Format::OracleGeneral) = options.format {
        check_flags(format, options, needs)?;
        let meaning = oracle_general::read(input, options.time_unit.unwrap_or(TimeUnit::S), out)?;
        return Ok(Outcome { format, meaning, fields: None });
    }
    let mut text = Text::open(input, options.skip.unwrap_or(0))?;
    let mut sample = text.sample()?;
    let format = options.format.map_or_else(|| detect(&sample, options), Ok)?;
    check_flags(format, options, needs)?;
    if format == Format::Csv {
        text.delimiter =
            Some(Columns::new(&sample, options).delimiter()).filter(|&byte| byte != b' ');
        sample = text.sample()?;
    }
    let lines =
        text.lines(if format == Format::Redis { redis::MAX_LINE_BYTES } else { MAX_LINE_BYTES });

    let with_requests = |splitter| RequestLog::around(splitter, &sample, options);
    let mut splitter: Box<dyn Splitter> = match format {
        Format::Redis => {
            let meaning = redis::read(lines, options.all_operations, out)?;
            return Ok(Outcome { format, meaning, fields: None });
        }
        Format::Arc => {
            return Ok(Outcome { format, meaning: arc::read(lines, out)?, fields: None });
        }
        Format::Keys => Box::new(KeyList::new(&sample, options.weights.unwrap_or(Weights::Auto))),
        Format::AccessLog => Box::new(RequestLog::of_text(&sample)),
        Format::Twitter => Box::new(Twitter),
        Format::Jsonl => with_requests(Box::new(Pairs::new(&sample, pairs::json))),
        Format::Logfmt => with_requests(Box::new(Pairs::new(&sample, pairs::logfmt))),
        Format::W3c => with_requests(Box::new(W3c::new(&sample)?)),
        _ => with_requests(Box::new(Columns::new(&sample, options))),
    };
    let mut preview = Preview::new(&mut *splitter, &sample);
    if preview.rows.is_empty() {
        return Err(preview.first_fault.unwrap_or("no requests; no line has a key".into()));
    }
    let selection = Selection::choose(&mut preview, options, needs)?;
    let is_weighted = rows::read(lines, &mut *splitter, &selection, out)?;
    if needs.sizes && selection.is_http && !is_weighted && !options.ignores_sizes() {
        return Err(format!(
            "a capacity is in bytes, but no field is obviously the size of a response.\n{}\n\
             Name that field with --size, or give the capacity in entries",
            preview.listing()
        ));
    }
    let mut description = selection.describe(&preview);
    if format == Format::Keys {
        if !options.names_weights() && !preview.determines(&[0], 1) {
            out.console
                .note("a key has several weights; if they are parts of keys, pass --weights none");
        }
        description = if is_weighted { "keys with weights" } else { "keys without weights" }.into();
        preview = Preview::new(&mut Columns::new(&sample, options), &sample);
    }
    Ok(Outcome { format, meaning: Meaning { description, is_weighted }, fields: Some(preview) })
}

/// Refuses a flag that `format` would have to ignore.
fn check_flags(format: Format, options: &ReadOptions, needs: Needs) -> Result<(), String> {
    let has_fields =
        !matches!(format, Format::Keys | Format::Redis | Format::Arc | Format::OracleGeneral);
    let is_columns = matches!(format, Format::Csv | Format::Libcachesim);
    let flags = if needs.times && matches!(format, Format::Keys | Format::Arc) {
        return Err(format!(
            "--ttl needs each request's time, and the {format} format has none; \
             if a column holds it, name the columns with --key and --time"
        ));
    } else if !has_fields && options.fields().next().is_some() {
        "--key, --size and --time do"
    } else if !is_columns && options.delimiter.is_some() {
        "--delimiter does"
    } else if format != Format::Keys && options.names_weights() {
        "--weights does"
    } else if format == Format::OracleGeneral && options.skip.is_some() {
        "--skip does"
    } else {
        return Ok(());
    };
    Err(format!("{flags} not apply to the {format} format"))
}
