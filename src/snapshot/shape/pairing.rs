//! Finding which part of a rewritten item came from which part of the saved one, when their order may have changed.

use foldhash::HashMap;

use crate::snapshot::cbor::{Error, Field, Fields, Item, Items};

/// The fields that both sides have, those that only the saved one has, and those that only the rewritten one has.
pub(super) struct Matched<'b> {
    pub(super) kept: Vec<(Field<'b>, Field<'b>)>,
    pub(super) lost: Vec<Field<'b>>,
    pub(super) gained: Vec<Field<'b>>,
}

impl<'b> Matched<'b> {
    pub(super) fn by_key(saved: &Fields<'b>, rewritten: &Fields<'b>) -> Self {
        // A key can come twice, as when two flattened structs share a field. They are matched in order.
        let mut positions = HashMap::<Item<'_>, Vec<usize>>::default();
        for (at, field) in rewritten.list.iter().enumerate().rev() {
            positions.entry(field.key.without_notes()).or_default().push(at);
        }
        let mut unmatched = Vec::from_iter(rewritten.list.iter().copied().map(Some));
        let mut kept = Vec::new();
        let mut lost = Vec::new();
        for field in &saved.list {
            let at = positions.get_mut(&field.key.without_notes()).and_then(Vec::pop);
            match at.and_then(|at| unmatched[at].take()) {
                Some(rewritten) => kept.push((*field, rewritten)),
                None => lost.push(*field),
            }
        }
        Self { kept, lost, gained: unmatched.into_iter().flatten().collect() }
    }
}

/// Which of the `gained` fields has the `lost` one as an alias. Under `untagged`, serde does not give the new name.
pub(super) fn alias_among(
    gained: &[Field<'_>],
    lost: Field<'_>,
    new_name: Option<&str>,
) -> Option<usize> {
    if new_name.is_some() {
        return gained.iter().position(|field| field.key.text() == new_name);
    }
    let first = (!gained.is_empty()).then_some(0);
    gained.iter().position(|field| field.value == lost.value).or(first)
}

/// Sets aside the elements that two collections both have, and pairs the rest in order.
pub(super) fn changed_elements<'b>(
    saved: Items<'b>,
    mut rewritten: Items<'b>,
) -> Result<Vec<(Item<'b>, Item<'b>)>, Error> {
    // Equal elements in the same position go first, which keeps the rest of a list in step.
    let mut lost = Vec::new();
    let mut gained = Vec::new();
    for old in saved {
        let Some(new) = rewritten.next() else {
            lost.push((old.digest()?, old));
            continue;
        };
        if old == new {
            continue;
        }
        let old_digest = old.digest()?;
        let new_digest = new.digest()?;
        if old_digest != new_digest {
            lost.push((old_digest, old));
            gained.push((new_digest, new));
        }
    }
    Ok(except(&lost, &gained).into_iter().zip(except(&gained, &lost)).collect())
}

/// Leaves out one of `items` for each of `others` that has its digest.
fn except<'b>(items: &[(u64, Item<'b>)], others: &[(u64, Item<'b>)]) -> Vec<Item<'b>> {
    let mut counts = HashMap::<u64, usize>::default();
    for (digest, _) in others {
        *counts.entry(*digest).or_default() += 1;
    }
    let mut left = Vec::new();
    for (digest, item) in items {
        match counts.get_mut(digest) {
            Some(count @ 1..) => *count -= 1,
            _ => left.push(*item),
        }
    }
    left
}
