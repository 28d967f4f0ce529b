//! The index alone. In the whole cache, shard claims order much of this too.

use std::sync::Arc;

use loom::sync::mpsc;

use super::{Index, Mark, View};
use crate::hash::KeyHash;
use crate::node::{Identity, Node, Pair, Terms};
use crate::reclaim::{Garbage, Scope};
use crate::sync::{model, spawn};

type Keys = Node<u8, ()>;

const HASH: KeyHash = KeyHash(7);

fn insert(view: &View<'_, Keys>, key: u8) -> bool {
    let identity =
        Identity { hash: HASH, stamp: Default::default(), uses: 0, timer: Default::default() };
    let node =
        || Node::new(&mut Garbage::default(), identity, &Terms::PLAIN, Pair { key, value: () });
    let mut vacancies =
        std::iter::from_fn(|| view.seek(HASH, |node| *view.entry(node).key() == key).err());
    vacancies.any(|vacancy| view.insert(&vacancy, node(), Mark::Queued).is_ok())
}

type Part = fn(&View<'_, Keys>) -> bool;

/// Runs `first`, and then `racer` on two other threads at once, and counts the racers' successes.
/// They have guards and are told to start beforehand, so nothing but the index orders them after `first`.
fn race_after(index: &Arc<Index<Keys>>, first: Part, racer: Part) -> usize {
    loom::stop_exploring();
    let racers = [(); 2].map(|()| {
        let (index, (tell, told), (answer, answers)) =
            (Arc::clone(index), mpsc::channel(), mpsc::channel());
        let thread = spawn(move || {
            let view = index.view(Scope::Key(HASH));
            answer.send(true).unwrap();
            told.recv().unwrap();
            answer.send(racer(&view)).unwrap();
            told.recv().unwrap();
        });
        answers.recv().unwrap();
        (thread, tell, answers)
    });
    let view = index.view(Scope::Key(HASH));
    racers.iter().for_each(|(_, tell, _)| tell.send(()).unwrap());
    assert!(first(&view));
    loom::explore();
    let successes = racers.iter().filter(|(_, _, answers)| answers.recv().unwrap()).count();
    loom::stop_exploring();
    for (thread, tell, _) in racers {
        tell.send(()).unwrap();
        thread.join().unwrap();
    }
    successes
}

#[test]
fn two_inserts_of_one_key_into_a_slot_that_a_third_thread_freed() {
    model(2, || {
        let index = Arc::new(Index::new(0));
        insert(&index.view(Scope::Key(HASH)), 1);
        let remove = |view: &View<'_, Keys>| {
            view.find(HASH, |_| true).and_then(|found| view.remove(found)).is_some()
        };
        assert_eq!(race_after(&index, remove, |view| insert(view, 9)), 1);
    });
}

#[test]
fn a_table_that_one_thread_fills_and_another_promotes() {
    model(2, || {
        let index = Arc::new(Index::new(0));
        insert(&index.view(Scope::Key(HASH)), 1);
        index.view(Scope::Key(HASH)).grow_for(4);
        let help_and_read = |view: &View<'_, Keys>| {
            view.help_resize(1);
            view.find(HASH, |_| true).is_some()
        };
        assert_eq!(race_after(&index, |_| true, help_and_read), 2);
    });
}
