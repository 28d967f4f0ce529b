//! Names for types that stay the same from one build to the next.
//!
//! Serde gives no name for a type under `transparent`, `into`, `flatten` or `untagged`, or for a type's parameters.
//! `std::any::type_name` does, but its paths change when a type moves, and it shows each pointer. So a name keeps only
//! the last segment of each path, and leaves out the types that only hold data or carry it to serde.

use std::rc::Rc;

use foldhash::HashMap;

/// Types that serialize as what they hold, from whichever crate.
const WRAPPERS: &[&str] = &[
    "Arc",
    "Box",
    "Cell",
    "Cow",
    "Mutex",
    "Pin",
    "Rc",
    "RefCell",
    "Reverse",
    "RwLock",
    "Saturating",
    "Wrapping",
];
const CRATES_OF_PLAIN_DATA: &[&str] =
    &["alloc", "core", "serde", "serde_bytes", "serde_core", "serde_json", "serde_with", "std"];

/// Remembers each name, since working one out takes longer than writing most values.
#[derive(Default)]
pub(in crate::snapshot) struct TypeNames(HashMap<&'static str, Option<Rc<str>>>);

impl TypeNames {
    /// Gives `Money<Usd>` for `alloc::sync::Arc<shop::Money<shop::Usd>>`, and `None` for a `Vec` or a number.
    pub(super) fn of(&mut self, type_name: &'static str) -> Option<Rc<str>> {
        // This is the quick way out for numbers, of which a value may have millions.
        if !type_name.contains(':') {
            return None;
        }
        self.0.entry(type_name).or_insert_with(|| stable_name(type_name).map(Rc::from)).clone()
    }
}

fn stable_name(type_name: &str) -> Option<String> {
    // A tuple or a slice gets a word, so that it is not taken for its first element.
    let spelled = without_scopes(&type_name.replace("->", " ")).replace(['(', '['], " sequence ");
    let mut paths = spelled.split(['<', '>', ')', ']', ',', ';', '&', ' ']).filter(|path| {
        !(matches!(*path, "" | "mut")
            || path.starts_with('\'')
            || WRAPPERS.contains(&last_segment(path)))
    });
    let name = last_segment(paths.next().filter(|path| has_meaning(path))?);
    let parameters = Vec::from_iter(paths.filter(|path| has_meaning(path)).map(last_segment));
    Some(if parameters.is_empty() {
        name.into()
    } else {
        format!("{name}<{}>", parameters.join(","))
    })
}

/// Removes the brackets from the middle of a path, as in `shop::Cart<u8>::total::Local`.
fn without_scopes(type_name: &str) -> String {
    let mut kept = String::new();
    let mut open_brackets = Vec::new();
    for (at, character) in type_name.char_indices() {
        if character == '<' {
            open_brackets.push(kept.len());
        }
        kept.push(character);
        if character == '>'
            && let Some(start) = open_brackets.pop()
            && type_name[at..].starts_with(">::")
        {
            kept.truncate(start);
        }
    }
    kept
}

fn last_segment(path: &str) -> &str {
    path.rsplit_once("::").map_or(path, |(_, last)| last)
}

fn has_meaning(path: &str) -> bool {
    match path.split_once("::") {
        // The private helpers of serde's derive macros start with two underscores, and a closure is in braces.
        Some((krate, _)) => {
            !CRATES_OF_PLAIN_DATA.contains(&krate)
                && !last_segment(path).starts_with("__")
                && !path.ends_with('}')
        }
        // This is a primitive type or a constant, such as the number of decimal places in `Fixed<2>`.
        None => path.parse::<i128>().is_ok(),
    }
}
