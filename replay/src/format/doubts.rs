//! Refuses a reading when a field that it passes over could change the figures.

use super::preview::Preview;
use super::request_line::is_host_name;
use super::{advice, names, operation};
use crate::text::excerpt;

/// Parts of the names of fields that hold a host or a query other than the request's.
const BYSTANDERS: &str = "client remote upstream backend origin refer user logger cookie agent";

/// Fails if requests for one key differ in a field that may belong to the key.
pub fn check_key(preview: &Preview, key: &[usize]) -> Result<(), String> {
    let mut others = (0..preview.field_count()).filter(|at| !key.contains(at));
    let Some(at) = others.find(|&at| may_belong(preview, key, at) && !preview.determines(key, at))
    else {
        return Ok(());
    };
    let key: Vec<_> = key.iter().map(|&at| preview.flag_value(at)).collect();
    let key = key.join(",");
    Err(format!(
        "requests for the same {key} differ in {}, which may be part of the key.\n{}\n\
         If it is, pass --key {key},{}\nIf it is not, pass --key {key}",
        preview.label(at),
        advice::fields(preview),
        preview.flag_value(at),
    ))
}

/// Whether field `at` could be a scope such as a bucket or, beside a URL, its host or its query.
fn may_belong(preview: &Preview, key: &[usize], at: usize) -> bool {
    let name = names::normalise(preview.name(at));
    // The words of plain text are judged through the parts of its request line.
    let is_word =
        preview.request.is_some_and(|request| request.source.is_none() && at < request.url);
    let is_address = |field: &str| field.parse::<std::net::IpAddr>().is_ok();
    let is_sparse_part = preview.request.is_some_and(|request| at > request.url)
        && name.contains("host")
        && !preview.is_often(at, is_host_name);
    if is_word
        || is_sparse_part
        || BYSTANDERS.split(' ').any(|part| name.replace("clientrequest", "").contains(part))
    {
        return false;
    }
    let is_scope = !names::SCOPE.find(std::slice::from_ref(&name)).is_empty()
        && !preview.is_mostly(at, is_address);
    let is_in_query = name == "afterurl"
        || ["query.", "params.", "args."].iter().any(|object| preview.name(at).contains(object))
        || (["query", "param"].iter().any(|part| name.contains(part))
            && preview.column(at).any(|field| field.contains('=')));
    let has_url = preview.find(&names::URL).iter().any(|url| key.contains(url));
    is_scope || (has_url && (is_in_query || preview.is_often(at, is_host_name)))
}

/// Fails if the operations in field `at` differ, and most are neither known reads nor known writes.
pub fn check_operation(preview: &Preview, at: usize) -> Result<(), String> {
    let is_known = |field: &str| operation::of_field(field).is_some();
    match preview.column(at).find(|field| !is_known(field)) {
        Some(field) if preview.distinct(at) > 1 && !preview.is_often(at, is_known) => {
            Err(unknown_operation(field)
                + "\nKeep only the lines that are reads, and pass --all-operations")
        }
        _ => Ok(()),
    }
}

pub fn unknown_operation(field: &str) -> String {
    format!("the operation {} is not known to be a read or a write", excerpt(field))
}
