//! Tells a trace's format from its first lines, and refuses to guess between two readings.

use super::columns::Columns;
use super::options::{Format, ReadOptions};
use super::preview::Preview;
use super::record::Splitter;
use super::{access_log, advice, json_lines, names, redis, twitter};

/// How many lines are tried against each format, and searched for a heading.
const EVIDENCE: usize = 20;

/// Whether a line could be in some format.
type Test = fn(&str) -> bool;

pub fn detect(sample: &[(u64, String)], options: &ReadOptions) -> Result<Format, String> {
    if options.names_weights() {
        return Ok(Format::Keys);
    }
    if options.delimiter.is_some() {
        return Ok(Format::Csv);
    }
    let evidence = &sample[..sample.len().min(EVIDENCE)];
    let tests: [(Format, Test); 4] = [
        (Format::Jsonl, json_lines::is_object),
        (Format::Redis, redis::is_command),
        (Format::AccessLog, access_log::is_entry),
        (Format::Twitter, twitter::is_request),
    ];
    for (format, test) in tests {
        if evidence.iter().filter(|(_, line)| test(line)).count() * 2 >= evidence.len().max(1) {
            return Ok(format);
        }
    }
    let first = sample.first().map_or("", |(_, line)| line.trim());
    if matches!(first, "[" | "{") || first.starts_with("[{") {
        return Err(
            "this is one JSON document, not JSON Lines; convert it, as with jq -c '.[]'".into()
        );
    }
    if first.starts_with("{\"") {
        return Ok(Format::Jsonl);
    }
    columns_or_keys(sample, options)
}

fn columns_or_keys(sample: &[(u64, String)], options: &ReadOptions) -> Result<Format, String> {
    let mut columns = Columns::new(sample, options);
    let heading = columns.names();
    let has_key = !names::KEY.find(&heading).is_empty() && columns.has_obvious_names(&heading);
    if !has_key {
        refuse_title(&mut columns, sample)?;
    }
    // A list of keys may be headed `key size`, and its keys may then hold spaces.
    let is_key_list = heading.len() == 1
        || (columns.is_spaced() && heading.len() == 2 && names::SIZE.find(&heading) == [1]);
    if options.implies_fields() || (has_key && !is_key_list) {
        return Ok(Format::Csv);
    }
    let preview = Preview::new(&mut columns, sample);
    if is_table(&preview, columns.is_spaced()) {
        return Err(format!(
            "the lines have several fields, and none is obviously the key.\n{}\n\
             If the whole line is the key, pass --weights none\n\
             If all but a final weight is the key, name what comes before that, as in --weights {}",
            advice::name_the_key(&preview, &[]),
            columns.delimiter_name(),
        ));
    }
    Ok(Format::Keys)
}

/// Lines above a heading may be a title, or data from another file.
fn refuse_title(columns: &mut Columns, sample: &[(u64, String)]) -> Result<(), String> {
    let own = columns.names();
    for (number, line) in sample.iter().take(EVIDENCE).skip(1) {
        let row = columns.fields(line);
        if row != own && names::roles_in(&row) > 1 && columns.has_obvious_names(&row) {
            return Err(format!(
                "line {number} looks like a heading; to start there, pass --skip {}",
                number - 1
            ));
        }
    }
    Ok(())
}

/// Whether a line has more to it than a key and a weight.
fn is_table(preview: &Preview, is_spaced: bool) -> bool {
    let width = preview.width();
    match width {
        0 | 1 => false,
        2 => {
            preview.is_clock(0)
                || (preview.is_clock(1) && preview.distinct(1) > 1)
                || (preview.is_rising(0) && !preview.determines(0, 1))
        }
        _ if !is_spaced => {
            preview.is_mostly(2, |field| !field.is_empty()) || !preview.names.is_empty()
        }
        _ => (0..width.min(EVIDENCE))
            .any(|at| preview.is_clock(at) || (at < width - 1 && preview.is_numeric(at))),
    }
}
