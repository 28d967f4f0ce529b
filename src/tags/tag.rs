//! What a tag is.

use std::fmt::{self, Write};
use std::hash::Hasher;
use std::num::NonZeroU64;

/// The most tags that one entry may have.
pub(crate) const MAX_TAGS: usize = 64;
/// The most of those that may come from the call that stores it.
const MAX_OWN_TAGS: usize = 4;

/// A name for a set of entries, such as those of one tenant or one file. See [`Builder::tags`](crate::Builder::tags).
///
/// A tag is its text, so `7` and `"7"` are one tag. The text may have any length, since only a 64-bit hash of it is kept,
/// saved or sent. Should two tags ever have the same hash, invalidating either would remove the entries of both.
///
/// ```
/// use secondhand::Tag;
///
/// assert_eq!(Tag::new(format_args!("tenant:{}", 7)), Tag::from("tenant:7"));
/// assert_eq!(Tag::from(7_u64), Tag::from("7"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(NonZeroU64);

/// Snapshots and messages hold its results, so it can never change. No other hasher in `std` promises that.
#[allow(deprecated)]
struct SipHash24(std::hash::SipHasher);

impl Write for SipHash24 {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0.write(text.as_bytes());
        Ok(())
    }
}

impl Tag {
    /// The tag of an absence that has none of its own. Every invalidation covers it.
    pub(crate) const ANY: Self = Self(NonZeroU64::MAX);

    /// Makes the tag whose text `name` displays as. This allocates nothing.
    #[must_use]
    pub fn new(name: impl fmt::Display) -> Self {
        #[allow(deprecated)]
        let mut hasher = SipHash24(std::hash::SipHasher::new_with_keys(0, 0));
        write!(hasher, "{name}").expect("a `Display` implementation returned an error");
        Self::from_hash(hasher.0.finish())
    }

    pub(crate) fn from_hash(hash: u64) -> Self {
        Self(NonZeroU64::new(hash.min(u64::MAX - 1)).unwrap_or(NonZeroU64::MIN))
    }

    #[cfg(any(feature = "bus", feature = "serde"))]
    pub(crate) fn to_hash(self) -> u64 {
        self.0.get()
    }
}

macro_rules! tag_from {
    ($($type:ty),*) => {$(
        impl From<$type> for Tag {
            fn from(name: $type) -> Self {
                Self::new(name)
            }
        }
    )*};
}

tag_from!(&str, String, &String, u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

/// The tags that a call gives to one value. It has a fixed size, so that `Options` is `Copy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct OwnTags([Option<Tag>; MAX_OWN_TAGS]);

impl OwnTags {
    pub(crate) const NONE: Self = Self([None; MAX_OWN_TAGS]);
    const TOO_MANY: Self = Self([Some(Tag::ANY); MAX_OWN_TAGS]);

    pub(crate) fn with(mut self, tag: Tag) -> Self {
        match self.0.iter_mut().find(|place| place.is_none_or(|held| held == tag)) {
            Some(place) => *place = Some(tag),
            None => self = Self::TOO_MANY,
        }
        self
    }

    #[inline(always)]
    pub(crate) fn is_empty(&self) -> bool {
        self.0[0].is_none()
    }

    pub(crate) fn are_too_many(&self) -> bool {
        *self == Self::TOO_MANY
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Tag> {
        self.0.iter().flatten().copied()
    }
}

impl FromIterator<Tag> for OwnTags {
    fn from_iter<I: IntoIterator<Item = Tag>>(tags: I) -> Self {
        tags.into_iter().fold(Self::NONE, Self::with)
    }
}
