//! Reads a whole trace in whichever format it has.

use std::io::Read;

use super::access_log::AccessLog;
use super::builder::{Builder, Meaning};
use super::columns::Columns;
use super::detect::detect;
use super::json_lines::JsonLines;
use super::options::{Format, Needs, ReadOptions};
use super::preview::Preview;
use super::record::Splitter;
use super::selection::Selection;
use super::time::TimeUnit;
use super::twitter::Twitter;
use super::{advice, arc, keys, oracle_general, redis};
use crate::console::Console;
use crate::input::{self, MAX_LINE_BYTES, Text};
use crate::text::grouped;
use crate::workload::Workload;

/// So few short lines may well all differ.
const FEW_KEYS: usize = 20;

/// What a reader made of a trace, and how else it could be read.
struct Outcome {
    format: Format,
    meaning: Meaning,
    /// The first lines as fields, and the places of those that were the key.
    fields: Option<(Preview, Vec<usize>)>,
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
    let text = Text::open(input, options.skip.unwrap_or(0))?;
    let sample = text.sample()?;
    let format = options.format.map_or_else(|| detect(&sample, options), Ok)?;
    check_flags(format, options, needs)?;
    let lines =
        text.lines(if format == Format::Redis { redis::MAX_LINE_BYTES } else { MAX_LINE_BYTES });

    let mut splitter: Box<dyn Splitter> = match format {
        Format::AccessLog => Box::new(AccessLog::new(&sample, needs.sizes)),
        Format::Jsonl => Box::new(JsonLines::new(&sample)),
        Format::Twitter => Box::new(Twitter),
        _ => Box::new(Columns::new(&sample, options)),
    };
    let preview = Preview::new(&mut *splitter, &sample);
    let (meaning, key) = match format {
        Format::Keys => {
            (keys::read(lines, options.weights.unwrap_or_default(), out)?, Some(Vec::new()))
        }
        Format::Redis => (redis::read(lines, options.all_operations, out)?, None),
        Format::Arc => (arc::read(lines, out)?, None),
        _ => {
            if preview.rows.is_empty() && splitter.defaults().is_none() {
                return Err(preview
                    .first_fault
                    .unwrap_or_else(|| "no requests; expected a key on each line".into()));
            }
            let selection = Selection::choose(&preview, splitter.defaults(), options, needs)?;
            if splitter.defaults().is_none() {
                selection.note_unused(&preview, options, out.console());
            }
            let meaning =
                selection.read(lines, &mut *splitter, &preview, options.all_operations, out)?;
            (meaning, Some(selection.key))
        }
    };
    Ok(Outcome { format, meaning, fields: key.map(|key| (preview, key)) })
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
    fields: Option<(Preview, Vec<usize>)>,
    options: &ReadOptions,
) -> Result<(), String> {
    let (keys, requests) = (workload.distinct_keys, workload.requests.len());
    let width = fields.as_ref().map_or(0, |(preview, _)| preview.width());
    let is_plain = width <= 2 || options.names_weights();
    if !advice::is_nearly_all_distinct(keys, requests) || (is_plain && requests < FEW_KEYS) {
        return Ok(());
    }
    let advice = match fields {
        Some((preview, key)) if width > 1 => advice::name_the_key(&preview, &key) + "\n",
        Some((preview, _)) => {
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
