//! Refuses a reading when a field that it passes over could change the figures.

use std::net::IpAddr;

use super::names;
use super::preview::Preview;
use super::request_line::is_host_name;
use crate::text::grouped;
use crate::workload::Workload;

/// Parts of the names of fields that hold a host or a query other than the request's.
const BYSTANDERS: &str = "client remote upstream backend refer user logger cookie agent trace";

/// Fails if requests for one key differ in a field that may belong to the key, or if
/// the key is only a route such as `/item/{id}`.
pub fn check_key(preview: &Preview, key: &[usize]) -> Result<(), String> {
    let is_route = |url: &str| url.contains("/{") || url.contains("/:");
    if let Some(at) = preview.find_with(&names::URL, is_route).filter(|at| key.contains(at)) {
        let label = preview.label(at);
        return Err(format!(
            "{label} holds patterns of routes, not URLs.\n{}",
            name_the_key(preview)
        ));
    }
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
        preview.listing(),
        preview.flag_value(at),
    ))
}

/// Whether field `at` could be a scope such as a bucket or, beside a URL, its host or its query.
fn may_belong(preview: &Preview, key: &[usize], at: usize) -> bool {
    let name = preview.name(at).to_lowercase().replace("clientrequest", "");
    let mentions = |parts: &str| parts.split(' ').any(|part| name.contains(part));
    // The words of plain text are judged through the parts of its request line.
    let is_word = name.is_empty() && preview.request.is_some_and(|parts| parts.source.is_none());
    if is_word || mentions(BYSTANDERS) {
        return false;
    }
    let is_label = |field: &str| !field.is_empty() && field.parse::<IpAddr>().is_err();
    let is_scope = names::SCOPE.fits(&name) && preview.is_often(at, is_label);
    let Some(url) = preview.find(&names::URL).into_iter().find(|url| key.contains(url)) else {
        return is_scope;
    };
    let is_pair = |field: &str| field.contains('=') && !field.contains([' ', '/']);
    let is_query = mentions("query. params. args.") || preview.column(at).any(is_pair);
    let has_query = preview.column(url).any(|url| url.contains('?'))
        || key.iter().any(|&at| names::QUERY.fits(preview.name(at)));
    let has_host = key.iter().any(|&at| names::HOST.fits(preview.name(at)));
    is_scope || (is_query && !has_query) || (!has_host && preview.is_often(at, is_host_name))
}

/// A key that takes in a time or a request's id never repeats, and would score 0% at any capacity.
pub fn check_repeats(workload: &Workload, preview: Option<Preview>) -> Result<(), String> {
    /// So few short lines may well all differ.
    const FEW_KEYS: usize = 20;
    let (keys, requests) = (workload.distinct_keys as u64, workload.requests.len() as u64);
    if keys * 100 < requests * 95 || workload.requests.len() < FEW_KEYS {
        return Ok(());
    }
    let fields = preview.map_or(String::new(), |preview| name_the_key(&preview) + "\n");
    let reading = workload.reading.as_ref().map_or("", |reading| &reading.description);
    let (keys, requests) = (grouped(keys), grouped(requests));
    Err(format!(
        "nearly every key is distinct ({keys} in {requests} requests), so no cache could hit much.\n\
         It was read as: {reading}\n{fields}If the keys really are distinct, pass --allow-distinct"
    ))
}

pub fn name_the_key(preview: &Preview) -> String {
    preview.listing()
        + "\nName the key's fields with --key, or a research trace's format with --format"
}
