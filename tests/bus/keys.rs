//! Getting the right key to the peers, whatever its type and whichever form of it the caller has.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use secondhand::bus::{Bus, Link, ProblemKind};
use secondhand::{Cache, Equivalent};
use serde::{Deserialize, Serialize};

use crate::{settle, two_buses};

fn named<K: Hash + Eq + Send + Sync + 'static>(bus: &Bus, link: Link<K>) -> Cache<K, u32> {
    Cache::builder().name("keys").build_on_with(bus, link)
}

/// A form of a key that can only be hashed and compared.
#[derive(Hash)]
struct Borrowed<'k, K>(&'k K);

impl<K: Eq> Equivalent<K> for Borrowed<'_, K> {
    fn equivalent(&self, key: &K) -> bool {
        self.0 == key
    }
}

#[test]
fn a_borrowed_key_that_is_not_held_is_rebuilt_from_its_hash() {
    #[derive(Clone, Hash, PartialEq, Eq, Serialize, Deserialize)]
    enum Key {
        Home,
        Page { tenant: String, id: Option<i64>, is_draft: bool, digest: [u8; 3] },
        Tags(Vec<(char, u16)>),
    }

    fn check<K: Clone + Hash + Eq + Send + Sync + 'static>(link: Link<K>, gone: K, other: K) {
        let (here, there) = two_buses();
        let (ours, theirs) = (named(&here, link.clone()), named(&there, link));
        theirs.local().insert(gone.clone(), 0);
        theirs.local().insert(other.clone(), 0);
        assert!(!ours.invalidate(&Borrowed(&gone)));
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
fn a_key_whose_hash_does_not_show_it_is_exact_unless_it_is_borrowed_and_not_held() {
    #[derive(PartialEq, Eq, Serialize, Deserialize)]
    struct LowByte(u32);

    impl Hash for LowByte {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write_u32(self.0 % 256);
        }
    }

    let (here, there) = two_buses();
    let (ours, theirs) = (named(&here, Link::new()), named(&there, Link::new()));
    theirs.local().extend((1_000..1_004).map(|key| (LowByte(key), 0)));
    ours.local().insert(LowByte(1_000), 0);
    ours.invalidate(&Borrowed(&LowByte(1_000)));
    ours.invalidate(&LowByte(1_001));
    settle(&here, &there);
    assert!(theirs.len() == 2 && here.last_problem().is_none());
    ours.invalidate(&Borrowed(&LowByte(1_002)));
    settle(&here, &there);
    assert_eq!(
        (theirs.len(), here.last_problem().unwrap().kind()),
        (0, ProblemKind::UnsendableKey)
    );
}

#[test]
fn a_key_that_would_be_read_back_as_another_makes_peers_clear() {
    #[derive(PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Id {
        User(u32),
        Order(u32),
    }

    let (here, there) = two_buses();
    let (ours, theirs) = (named::<Id>(&here, Link::new()), named(&there, Link::new()));
    theirs.local().extend([(Id::User(7), 0), (Id::User(8), 0), (Id::Order(7), 0)]);
    ours.invalidate(&Id::User(8));
    settle(&here, &there);
    assert!(theirs.len() == 2 && here.last_problem().is_none());
    ours.invalidate(&Id::Order(7));
    settle(&here, &there);
    assert_eq!(
        (theirs.len(), here.last_problem().unwrap().kind()),
        (0, ProblemKind::UnsendableKey)
    );
}
