//! The calls to the service that are under way: who may wait for which, and which may still store.
//!
//! A key's calls share one entry here. Invalidation removes it, and a call stores its response only
//! under the lock of the entry that it joined. So nothing that was asked for before an invalidation
//! is stored after it, and no later request waits for it.

use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
use tokio::sync::watch;

use super::ask::Ask;
use super::key::Key;
use super::shared::{Call, Calls, Leader, News, Shelf, Stored, Traffic};
use super::shelf::MAX_VARIANTS;
use super::vary::Selector;
use crate::dashmap::Entry;

impl Leader {
    /// What users are sent is often private, so strangers do not wait for it, nor they for strangers.
    fn may_suit(&self, ask: &Ask) -> bool {
        match &*self.news.borrow() {
            News::NotYet => {
                self.is_personal == ask.is_personal && self.selector.matches(&ask.request)
            }
            News::NotShared => false,
            News::Whole(Stored { head, .. }) | News::Arriving(head, _) => head.is_for(ask),
        }
    }
}

impl Traffic {
    pub(super) fn supersede(&self, key: &[u8]) {
        self.0.remove(key);
    }

    pub(super) fn supersede_all(&self) {
        self.0.clear();
    }
}

impl Shelf {
    pub(super) fn purge(&self, key: &[u8]) -> bool {
        self.traffic.supersede(key);
        self.responses.invalidate(key)
    }

    pub(super) fn purge_all(&self) {
        self.traffic.supersede_all();
        self.responses.clear();
    }
}

impl Call {
    /// Begins a call that nobody waits for.
    pub(super) fn alone(shelf: &Arc<Shelf>, key: &Key, ask: &Ask) -> Self {
        Self::join(shelf, key, ask, &mut shelf.traffic.0.entry(key.clone()).or_default(), None)
    }

    /// Begins a call that others may wait for, unless there is one for a request that is like
    /// `ask` in the `varied` fields.
    pub(super) fn lead_or_follow(
        shelf: &Arc<Shelf>,
        key: &Key,
        ask: &Ask,
        varied: &[HeaderName],
    ) -> Result<Self, watch::Receiver<News>> {
        let mut calls = shelf.traffic.0.entry(key.clone()).or_default();
        if let Some(leader) = calls.leaders.iter().find(|leader| leader.may_suit(ask)) {
            return Err(leader.news.clone());
        }
        let news = (calls.leaders.len() < MAX_VARIANTS).then(|| {
            let (sender, news) = watch::channel(News::NotYet);
            let selector = Selector::new(&ask.request, varied.iter().cloned(), &shelf.config);
            calls.leaders.push(Leader { selector, is_personal: ask.is_personal, news });
            sender
        });
        Ok(Self::join(shelf, key, ask, &mut calls, news))
    }

    fn join(
        shelf: &Arc<Shelf>,
        key: &Key,
        ask: &Ask,
        calls: &mut Calls,
        news: Option<watch::Sender<News>>,
    ) -> Self {
        calls.count += 1;
        Self {
            shelf: Arc::clone(shelf),
            key: key.clone(),
            token: Arc::clone(&calls.token),
            is_personal: ask.is_personal,
            news,
        }
    }

    pub(super) fn tell(&self, news: News) {
        if let Some(sender) = &self.news {
            sender.send_replace(news);
        }
    }

    /// Stores a whole response to `request`, unless its key has been invalidated, and shares it.
    pub(super) fn keep(self, request: &Parts, stored: Stored) {
        self.shelf.note_sharing(&self.key, self.is_personal, !stored.head.is_never_fresh());
        if let Some(calls) = self.shelf.traffic.0.get(&self.key)
            && Arc::ptr_eq(&calls.token, &self.token)
        {
            self.shelf.store(&self.key, request, &stored);
        }
        self.tell(News::Whole(stored));
    }

    /// Ends a call whose response is not stored, so that others stop waiting on its key.
    pub(super) fn pass(self) {
        self.shelf.note_sharing(&self.key, self.is_personal, false);
        self.tell(News::NotShared);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let Entry::Occupied(mut entry) = self.shelf.traffic.0.entry(std::mem::take(&mut self.key))
        else {
            return;
        };
        let calls = entry.get_mut();
        if Arc::ptr_eq(&calls.token, &self.token) {
            calls.count -= 1;
            if let Some(ours) = self.news.as_ref().map(watch::Sender::subscribe) {
                calls.leaders.retain(|leader| !leader.news.same_channel(&ours));
            }
            if calls.count == 0 {
                entry.remove();
            }
        }
    }
}
