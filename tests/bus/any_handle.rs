//! Publishing what is done through a plain `&Cache`.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use secondhand::bus::{Bus, Link, ProblemKind};
use secondhand::{Cache, Op};
use serde::{Deserialize, Serialize};

use crate::{fill, missing, numbers, settle, two_buses};

/// The `LinkedCache` is dropped, so only a plain handle is left.
fn plain<K: Hash + Eq + Send + Sync + 'static>(bus: &Bus, link: Link<K>) -> Cache<K, u32> {
    Cache::clone(
        &Cache::builder().name("numbers").build_on_with(bus, link.publish_from_any_handle()),
    )
}

#[test]
fn each_removal_is_published_once_and_nothing_else_is() {
    let (here, there) = two_buses();
    let (ours, theirs) = (plain::<u32>(&here, Link::new()), numbers(&there));
    ours.invalidate(&0);
    ours.remove(&1);
    fill(&ours);
    ours.remove_if(&2, |_, _| true);
    ours.remove_if(&9, |_, _| false);
    ours.compute(3, |_| Op::Remove);
    ours.compute(9, |_| Op::Insert(1));
    ours.update(&4, |_| Ok::<_, ()>(Op::Remove)).unwrap();
    ours.retain(|key, _| *key != 5);
    ours.invalidate_keys(|key| *key == 6);
    ours.clear();
    assert!(here.flush(crate::PATIENCE) && here.stats().published == 7);
    settle(&here, &there);
    assert_eq!((missing(&theirs), there.stats().published), (vec![0, 1, 2, 3, 4, 5, 6], 0));
}

#[test]
fn writes_and_clears_are_published_if_the_link_says_so_and_a_linked_cache_does_not_repeat_them() {
    let (here, there) = two_buses();
    let link = Link::<u32>::new().publish_writes().publish_clears().publish_from_any_handle();
    let (ours, theirs) =
        (Cache::builder().name("numbers").build_on_with(&here, link), numbers(&there));
    Cache::insert(&ours, 0, 0);
    Cache::insert_if_absent(&ours, 1, 0);
    Cache::insert_if_absent(&ours, 1, 0);
    ours.get_or_insert_with(&9, || 0);
    ours.insert(2, 0);
    ours.invalidate(&3);
    assert!(here.flush(crate::PATIENCE) && here.stats().published == 4);
    settle(&here, &there);
    assert_eq!(missing(&theirs), [0, 1, 2, 3]);
    Cache::clear(&ours);
    settle(&here, &there);
    assert!(theirs.is_empty());
}

#[test]
fn a_key_that_is_not_held_is_rebuilt_from_its_hash() {
    #[derive(Clone, Hash, PartialEq, Eq, Serialize, Deserialize)]
    enum Key {
        Home,
        Page { tenant: String, id: Option<i64>, is_draft: bool, digest: [u8; 3] },
        Tags(Vec<(char, u16)>),
    }

    fn check<K: Clone + Hash + Eq + Send + Sync + 'static>(link: Link<K>, gone: K, other: K) {
        let (here, there) = two_buses();
        let (ours, theirs) = (plain(&here, link.clone()), plain(&there, link));
        theirs.insert(gone.clone(), 0);
        theirs.insert(other.clone(), 0);
        assert!(!ours.invalidate(&gone));
        settle(&here, &there);
        assert!(theirs.keys().eq([other]), "{:?}", here.last_problem());
    }

    check(Link::new(), "naïve".to_owned(), String::new());
    check(Link::new(), (7_u64, "a".to_owned()), (7, "b".to_owned()));
    check(Link::new(), (2_u64, [2_u64, 7]), (1, [0, 0]));
    check(Link::new(), b"\xff\x00".to_vec(), vec![]);
    check::<IpAddr>(Link::new(), [10, 0, 0, 1].into(), [10, 0, 0, 2].into());
    check(
        Link::new(),
        Key::Page { tenant: "a".into(), id: Some(-1), is_draft: true, digest: [1, 2, 3] },
        Key::Home,
    );
    check(Link::new(), Key::Tags(vec![('é', 1), ('b', 2)]), Key::Home);
    check(Link::with_codec(String::clone, str::parse), "text".to_owned(), String::new());
}

#[test]
fn a_key_whose_hash_does_not_show_it_is_sent_if_it_is_held_and_otherwise_clears() {
    #[derive(PartialEq, Eq, Serialize, Deserialize)]
    struct LowByte(u32);

    impl Hash for LowByte {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write_u32(self.0 % 256);
        }
    }

    let (here, there) = two_buses();
    let (ours, theirs) = (plain(&here, Link::new()), plain(&there, Link::new()));
    (1_000..1_003).for_each(|key| _ = theirs.insert(LowByte(key), 0));
    ours.insert(LowByte(1_000), 0);
    ours.invalidate(&LowByte(1_000));
    settle(&here, &there);
    assert!(theirs.len() == 2 && here.last_problem().is_none());
    ours.invalidate(&LowByte(1_001));
    settle(&here, &there);
    assert_eq!(
        (theirs.len(), here.last_problem().unwrap().kind()),
        (0, ProblemKind::UnsendableKey)
    );
}
