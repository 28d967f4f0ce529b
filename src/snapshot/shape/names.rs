//! Whether two items name the same types, given the renames that the user has declared.

use crate::cache::SnapshotSettings;
use crate::snapshot::cbor::{Error, Item, NameSource};

pub(super) fn compare(
    saved: Item<'_>,
    rewritten: Item<'_>,
    settings: &SnapshotSettings,
) -> Result<(), Error> {
    if saved.names().map(|name| name.text).eq(rewritten.names().map(|name| name.text)) {
        return Ok(());
    }
    let saved_words = current_words(saved.names().flat_map(|name| name.words()), settings);
    if saved_words == current_words(rewritten.names().flat_map(|name| name.words()), settings)
        || saved_words == current_words(words_under_serde_rename(rewritten, &saved_words), settings)
    {
        return Ok(());
    }
    Err(Error::new(format_args!(
        "it was saved as {} and is read as {}; \
         if the type was only renamed, build the cache with `renamed_type`",
        described(saved),
        described(rewritten)
    )))
}

/// Gives each type its latest name, and leaves out those that stand for a type of the standard library.
fn current_words<'w>(
    words: impl IntoIterator<Item = &'w str>,
    settings: &'w SnapshotSettings,
) -> Vec<&'w str> {
    let latest = |mut word: &'w str| {
        for renamed in &settings.renamed_types {
            if word == renamed.old {
                word = &renamed.new;
            } else if word == renamed.new && renamed.old.is_empty() {
                word = "";
            }
        }
        word
    };
    words.into_iter().map(latest).filter(|word| !word.is_empty()).collect()
}

/// A type that has a new name in Rust may keep its old one with `#[serde(rename)]`, which then takes the new one's
/// place.
fn words_under_serde_rename<'b>(rewritten: Item<'b>, saved_words: &[&str]) -> Vec<&'b str> {
    let mut words = Vec::new();
    let mut new_name_at = None;
    for name in rewritten.names() {
        if let (NameSource::Serde, Some(at)) = (name.source, new_name_at.take()) {
            words[at] = name.text;
            continue;
        }
        let is_new = name.words().next().is_some_and(|word| !saved_words.contains(&word));
        if name.source == NameSource::Rust && is_new {
            new_name_at = Some(words.len());
        }
        words.extend(name.words());
    }
    words
}

fn described(item: Item<'_>) -> String {
    let names = Vec::from_iter(item.names().map(|name| format!("`{}`", name.text)));
    if names.is_empty() { "a type of the standard library".into() } else { names.join(" around ") }
}
