//! Numbers distinct strings in order of first appearance, and keeps them in one buffer.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

#[derive(Default)]
pub struct Interner {
    text: String,
    table: HashTable<Slot>,
    /// Where each string lies in `text`.
    spans: Vec<(u32, u32)>,
    hasher: RandomState,
}

/// Holds the hash, so that growing the table does not read every string again.
struct Slot {
    id: u32,
    hash: u32,
}

impl Interner {
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn get(&self, id: u32) -> &str {
        let (start, end) = self.spans[id as usize];
        &self.text[start as usize..end as usize]
    }

    pub fn find(&self, string: &str) -> Option<u32> {
        self.find_hashed(string, self.hasher.hash_one(string) as u32)
    }

    fn find_hashed(&self, string: &str, hash: u32) -> Option<u32> {
        let is_match = |slot: &Slot| slot.hash == hash && self.get(slot.id) == string;
        self.table.find(widen(hash), is_match).map(|slot| slot.id)
    }

    /// The number of `string`, which for a new one is the count of those before it.
    pub fn intern(&mut self, string: &str) -> Result<u32, String> {
        let hash = self.hasher.hash_one(string) as u32;
        if let Some(id) = self.find_hashed(string, hash) {
            return Ok(id);
        }
        let end = u32::try_from(self.text.len() + string.len())
            .map_err(|_| "the distinct keys take over 4 GiB; cut the trace with `head`")?;
        let rehash = |slot: &Slot| widen(slot.hash);
        if self.text.try_reserve(string.len()).is_err()
            || self.spans.try_reserve(1).is_err()
            || self.table.try_reserve(1, rehash).is_err()
        {
            return Err("out of memory; cut the trace with `head`".into());
        }
        let id = self.spans.len() as u32;
        self.spans.push((self.text.len() as u32, end));
        self.text.push_str(string);
        self.table.insert_unique(widen(hash), Slot { id, hash }, rehash);
        Ok(id)
    }
}

/// The table uses both ends of a 64-bit hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
