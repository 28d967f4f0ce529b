//! The methods of `Builder` and `Cache` for tags.

use std::sync::Arc;

use super::tag::{MAX_TAGS, Tag};
use crate::cache::{Builder, Cache};
use crate::outcome::RemovalCause;

impl<K, V, S> Builder<K, V, S> {
    /// Gives each value the [tags](Tag) that `tags` returns for it, for [`Cache::invalidate_tag`]. It also
    /// [allows](Self::allow_tags) tags from the call that stores a value.
    ///
    /// An entry may have 64 tags. A value with more is refused, as [`TagsRefused`](crate::Inserted::TagsRefused). Each
    /// write and removal in a cache with tags takes one of 16 mutexes for a moment. Reads take none.
    ///
    /// ```
    /// use secondhand::{Cache, Tag};
    ///
    /// // A key is a tenant and a product, and a value is the product's category.
    /// let categories = Cache::<(String, u64), u32>::builder()
    ///     .tags(|(tenant, _), category| [Tag::new(tenant), Tag::new(format_args!("category:{category}"))])
    ///     .build();
    /// categories.insert(("acme".to_owned(), 1), 7);
    /// categories.insert(("zenith".to_owned(), 1), 7);
    /// assert_eq!(categories.invalidate_tag("acme"), 1);
    /// assert_eq!(categories.invalidate_tag("category:7"), 1);
    /// ```
    pub fn tags<I>(mut self, tags: impl Fn(&K, &V) -> I + Send + Sync + 'static) -> Self
    where
        I: IntoIterator<Item: Into<Tag>>,
    {
        // One more than is allowed is enough to refuse the value.
        let list = move |key: &K, value: &V| {
            tags(key, value).into_iter().take(MAX_TAGS + 1).map(Into::into).collect()
        };
        self.settings_mut().tagger = Some(Arc::new(list));
        self.allow_tags()
    }

    /// Lets values have tags from [`Options::tag`](crate::Options::tag), in a cache with no [function](Self::tags) for them.
    /// Any other cache refuses a value that has tags, and so pays nothing for them.
    pub fn allow_tags(mut self) -> Self {
        self.settings_mut().raw.has_tags = true;
        self
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// Removes every entry that has this tag, stale ones too, and returns how many live values that was. The work is in
    /// proportion to those entries. On a bus, the peers do the same.
    ///
    /// No load, refresh, update or restore that began before this returns stores a value with the tag, and no later call is
    /// given such a load's value. One that overlaps more than 4,096 invalidations of any tags stores no value that has tags.
    ///
    /// Every cached absence goes too, since its value might have had the tag, unless its loader has given it tags of its own.
    pub fn invalidate_tag(&self, tag: impl Into<Tag>) -> usize {
        let tag = tag.into();
        // This comes first, or a load that began in between could take an old value from a shared tier.
        if let Some(publisher) = self.publisher() {
            publisher.publish_tag(tag);
        }
        self.engine.remove_tagged(tag, RemovalCause::Explicit)
    }
}
