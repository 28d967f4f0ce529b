//! Tells a trace's format from its first lines, and refuses to guess between two readings.

use super::columns::Columns;
use super::number::is_number;
use super::options::{Format, ReadOptions};
use super::preview::Preview;
use super::record::Splitter;
use super::request_line::{RequestLine, is_status};
use super::{doubts, names, operation, pairs, redis, twitter, w3c};

/// How many lines are tried against each format.
const EVIDENCE: usize = 1_000;
/// How many lines are searched for a heading.
const TITLE_LINES: usize = 20;

pub fn detect(sample: &[(u64, String)], options: &ReadOptions) -> Result<Format, String> {
    if options.names_weights() {
        return Ok(Format::Keys);
    }
    if options.delimiter.is_some() {
        return Ok(Format::Csv);
    }
    let evidence = &sample[..sample.len().min(EVIDENCE)];
    let count =
        |test: &dyn Fn(&str) -> bool| evidence.iter().filter(|(_, line)| test(line)).count();
    let is_usual = |test: &dyn Fn(&str) -> bool| count(test) * 2 >= evidence.len().max(1);
    let first = sample.first().map_or("", |(_, line)| line.trim());
    if matches!(first, "[" | "{") || first.starts_with("[{") {
        return Err(
            "this is one JSON document, not JSON Lines; convert it, as with jq -c '.[]'".into()
        );
    }
    let mut columns = Columns::new(sample, options);
    let heading = columns.names();
    let has_key = names::has_key(&heading) || names::lone_id(&heading).is_some();
    let has_heading = columns.has_obvious_names(&heading);
    // A list of keys may be headed `key size`, and its keys may then hold spaces.
    let is_key_list = heading.len() == 1
        || (columns.is_spaced() && heading.len() == 2 && names::SIZE.find(&heading) == [1]);
    let delimiter = char::from(columns.delimiter());
    let is_request_column = |line: &str| {
        let before = RequestLine::find(line).map_or("", |request| request.before);
        delimiter != ' ' && before.trim_end_matches('"').ends_with(delimiter)
    };
    let has_json = |line: &str| pairs::count(line, pairs::json) > 0;
    let has_request =
        |line: &str| RequestLine::find(line).is_some_and(|request| request.is_clear());

    if first.starts_with("{\"")
        || is_usual(&|line| line.trim_start().starts_with('{') && has_json(line))
    {
        return Ok(Format::Jsonl);
    }
    if is_usual(&redis::is_command) {
        return Ok(Format::Redis);
    }
    if is_usual(&twitter::is_request) {
        return Ok(Format::Twitter);
    }
    if count(&|line| w3c::heading(line).is_some()) > 0 {
        return Ok(Format::W3c);
    }
    if has_heading && has_key {
        return Ok(if is_key_list && !options.implies_fields() {
            Format::Keys
        } else {
            Format::Csv
        });
    }
    refuse_title(&mut columns, sample)?;
    if is_usual(&is_request_column) || (has_heading && is_usual(&has_request)) {
        return Ok(Format::Csv);
    }
    if is_usual(&has_request) {
        return Ok(Format::AccessLog);
    }
    if is_usual(&has_json) {
        return Ok(Format::Jsonl);
    }
    if is_usual(&|line| pairs::count(line, pairs::logfmt) > 2) {
        return Ok(Format::Logfmt);
    }
    if options.implies_fields() {
        return Ok(Format::Csv);
    }
    let preview = Preview::new(&mut columns, sample);
    if !is_table(&preview, columns.is_spaced()) && count(&is_prose) * 4 <= evidence.len() {
        return Ok(Format::Keys);
    }
    let advice = if count(&has_request) > 0 {
        "Some lines hold an HTTP request. To replay only those, pass --format access-log".into()
    } else {
        doubts::name_the_key(&preview)
    };
    Err(format!(
        "the lines have several fields, and none is obviously the key.\n{advice}\n\
         For a list of keys that hold spaces or delimiters, see --weights in --help"
    ))
}

/// Whether `line` has too many words to pass for a key and a weight.
fn is_prose(line: &str) -> bool {
    let has_letters = |word: &&str| word.contains(char::is_alphanumeric);
    let key = line.trim_end_matches(|c: char| !c.is_alphabetic() && c != '"');
    !line.starts_with('"') && key.split_whitespace().filter(has_letters).count() > 2
}

/// Lines above a heading may be a title, or data from another file.
fn refuse_title(columns: &mut Columns, sample: &[(u64, String)]) -> Result<(), String> {
    let own = columns.names();
    for (number, line) in sample.iter().take(TITLE_LINES).skip(1) {
        let row = columns.fields(line);
        let is_name = |field: &String| !field.contains(['/', '=', ':']);
        if row != own && row.iter().all(is_name) && row.len() > 1 && columns.has_obvious_names(&row)
        {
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
    let width = preview.rows.first().map_or(0, Vec::len);
    let is_text = |field: &str| !field.is_empty() && !is_number(field);
    let is_operation = |field: &str| operation::of_field(field).is_some();
    match width {
        0 | 1 => false,
        _ if !preview.is_numeric(1) && (0..2).any(|at| preview.is_mostly(at, is_operation)) => true,
        2 => {
            preview.is_clock(0)
                || (preview.is_clock(1) && preview.distinct(1) > 1)
                || (preview.is_rising(0) && !preview.determines(&[0], 1))
                || (preview.distinct(0) > 1 && preview.is_mostly(1, is_text))
                || (preview.is_mostly(0, |url| url.contains('/'))
                    && preview.is_mostly(1, is_status))
        }
        _ if !is_spaced => {
            preview.is_mostly(2, |field| !field.is_empty()) || !preview.names.is_empty()
        }
        _ => {
            (0..width).any(|at| preview.is_clock(at) || (at < width - 1 && preview.is_numeric(at)))
        }
    }
}
