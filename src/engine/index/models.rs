//! The index alone. In the whole cache, shard claims order much of this too.

use std::sync::Arc;

use loom::sync::mpsc;

use super::{Index, Mark, TableSizes, View};
use crate::engine::node::{NodeInit, NodeMemory, NodeRef, NodeType, Pair, Shape, Terms};
use crate::engine::reclaim::Scope;
use crate::sys::hash::KeyHash;
use crate::sys::sync::{model, spawn};

const HASH: KeyHash = KeyHash(7);

fn new_index() -> Arc<Index> {
    Arc::new(Index::new(NodeType::of::<u8, ()>(), TableSizes::POWERS_OF_TWO, 0))
}

fn insert(view: &View<'_>, key: u8) -> bool {
    let init = NodeInit::plain(HASH);
    let memory = || NodeMemory::allocate(NodeType::of::<u8, ()>(), Shape::Plain);
    // SAFETY: the memory has this type and shape.
    let node = || unsafe { memory().fill(init, Terms::PLAIN, None, Pair { key, value: () }) };
    // SAFETY: every node has this type, and no model drops the key of one that was linked.
    let has_key = |node: NodeRef<'_>| *unsafe { node.entry::<u8, ()>() }.key() == key;
    let mut vacancies = std::iter::from_fn(|| view.seek(HASH, has_key).err());
    vacancies.any(|vacancy| view.insert(&vacancy, node(), Mark::Queued).is_ok())
}

type Part = fn(&View<'_>) -> bool;

/// Runs `first`, and then `racer` on two other threads at once, and counts the racers' successes.
/// They have guards and are told to start beforehand, so nothing but the index orders them after `first`.
fn race_after(index: &Arc<Index>, first: Part, racer: Part) -> usize {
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
        let index = new_index();
        insert(&index.view(Scope::Key(HASH)), 1);
        let remove = |view: &View<'_>| {
            view.find(HASH, |_| true).and_then(|found| view.remove(found)).is_some()
        };
        assert_eq!(race_after(&index, remove, |view| insert(view, 9)), 1);
    });
}

#[test]
fn a_table_that_one_thread_fills_and_another_promotes() {
    model(2, || {
        let index = new_index();
        insert(&index.view(Scope::Key(HASH)), 1);
        index.view(Scope::Key(HASH)).grow_for(4);
        let help_and_read = |view: &View<'_>| {
            view.help_resize(1);
            view.find(HASH, |_| true).is_some()
        };
        assert_eq!(race_after(&index, |_| true, help_and_read), 2);
    });
}
