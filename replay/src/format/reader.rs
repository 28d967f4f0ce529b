//! Reads a whole trace in whichever format it has.

use std::io::Read;

use super::builder::{Builder, Meaning};
use super::columns::Columns;
use super::detect::detect;
use super::json_lines::JsonLines;
use super::key_list::KeyList;
use super::logfmt::Logfmt;
use super::options::{Format, Needs, ReadOptions, Weights};
use super::preview::Preview;
use super::record::Splitter;
use super::request_log::RequestLog;
use super::rows::Rows;
use super::selection::Selection;
use super::time::TimeUnit;
use super::twitter::Twitter;
use super::w3c::W3c;
use super::{advice, arc, oracle_general, redis};
use crate::console::Console;
use crate::input::{self, Lines, MAX_LINE_BYTES, Text};
use crate::text::grouped;
use crate::workload::Workload;

/// So few short lines may well all differ.
const FEW_KEYS: usize = 20;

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
            read_into(input::decompress(input)?, options, needs, &mut builder)?;
        let workload = builder.finish(name, format, meaning)?;
        if !options.allow_distinct {
            refuse_distinct(&workload, fields, options)?;
        }
        Ok(workload)
    };
    read().map_err(|cause: String| format!("{name}: {cause}"))
}

fn read_into(
    input: Box<dyn Read>,
    options: &ReadOptions,
    needs: Needs,
    out: &mut Builder<'_>,
) -> Result<Outcome, String> {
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
        Format::Keys => return read_key_list(lines, &sample, options, needs, out),
        Format::AccessLog => Box::new(RequestLog::of_text(&sample)),
        Format::Twitter => Box::new(Twitter),
        Format::Jsonl => with_requests(Box::new(JsonLines::new(&sample))),
        Format::Logfmt => with_requests(Box::new(Logfmt::new(&sample))),
        Format::W3c => with_requests(Box::new(W3c::new(&sample)?)),
        _ => with_requests(Box::new(Columns::new(&sample, options))),
    };
    let mut preview = Preview::new(&mut *splitter, &sample);
    let meaning = read_fields(lines, &mut *splitter, &mut preview, options, needs, out)?;
    Ok(Outcome { format, meaning, fields: Some(preview) })
}

fn read_fields(
    lines: Lines,
    splitter: &mut dyn Splitter,
    preview: &mut Preview,
    options: &ReadOptions,
    needs: Needs,
    out: &mut Builder<'_>,
) -> Result<Meaning, String> {
    if preview.rows.is_empty() {
        let cause = preview.first_fault.take();
        return Err(cause.unwrap_or_else(|| "no requests; expected a key on each line".into()));
    }
    let selection = Selection::choose(preview, options, needs)?;
    let mut rows = Rows::new(&selection, preview, options.all_operations);
    rows.read(lines, splitter, out)?;
    if needs.sizes && selection.is_http && !rows.has_sizes && !options.ignores_sizes() {
        return Err(format!(
            "a capacity is in bytes, but no field is obviously the size of a response.\n{}\n\
             Give that field's name or number to --size, or give the capacity in entries",
            advice::fields(preview)
        ));
    }
    Ok(Meaning { description: selection.describe(preview), is_weighted: rows.has_sizes })
}

fn read_key_list(
    lines: Lines,
    sample: &[(u64, String)],
    options: &ReadOptions,
    needs: Needs,
    out: &mut Builder<'_>,
) -> Result<Outcome, String> {
    let mut list = KeyList::new(sample, options.weights.unwrap_or(Weights::Auto));
    let mut preview = Preview::new(&mut list, sample);
    let is_weighted = read_fields(lines, &mut list, &mut preview, options, needs, out)?.is_weighted;
    if !options.names_weights() && !preview.determines(&[0], 1) {
        out.console().note(
            "a key has several weights; if the numbers belong to the keys, pass --weights none",
        );
    }
    let meaning = Meaning { description: list.describe(), is_weighted };
    let fields = Preview::new(&mut Columns::new(sample, options), sample);
    Ok(Outcome { format: Format::Keys, meaning, fields: Some(fields) })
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

/// A key that takes in a time or a request's id never repeats, and would score 0% at any capacity.
fn refuse_distinct(
    workload: &Workload,
    fields: Option<Preview>,
    options: &ReadOptions,
) -> Result<(), String> {
    let (keys, requests) = (workload.distinct_keys, workload.requests.len());
    let width = fields.as_ref().map_or(0, Preview::width);
    let is_plain = width <= 2 || options.names_weights();
    let is_nearly_all = requests > 1 && keys as u64 * 100 >= requests as u64 * 95;
    if !is_nearly_all || (is_plain && requests < FEW_KEYS) {
        return Ok(());
    }
    let advice = match fields {
        Some(preview) if width > 1 => advice::name_the_key(&preview) + "\n",
        Some(preview) => {
            advice::fields(&preview)
                + "\nIf a part of the line is the key, pass --delimiter and --key\n"
        }
        None => String::new(),
    };
    let reading = workload.reading.as_ref().map_or("", |reading| &reading.description);
    Err(format!(
        "nearly every key is distinct ({} in {} requests), so no cache could hit much.\n\
         It was read as: {reading}\n\
         {advice}If the keys really are distinct, pass --allow-distinct",
        grouped(keys as u64),
        grouped(requests as u64),
    ))
}
