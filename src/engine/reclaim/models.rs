//! Guards against scans, with no index or shard claim to order anything for them.

use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use loom::thread::yield_now;

use super::{Domain, Garbage, Retired, Scope, Urgency};
use crate::engine::node::{NodeInit, NodeMemory, NodeRef, NodeType, Pair, Shape, Terms, Unlinked};
use crate::sys::hash::KeyHash;
use crate::sys::sync::{Acquire, AtomicPtr, Canary, Relaxed, Release, model, spawn};

const HASH: KeyHash = KeyHash(7);

/// A node and a table, which readers reach through one pointer.
struct World {
    domain: Domain,
    node: AtomicPtr<()>,
    table: Canary,
}

impl World {
    fn new() -> Arc<Self> {
        let memory = NodeMemory::allocate(NodeType::of::<u8, u8>(), Shape::Plain);
        let init = NodeInit::plain(HASH);
        // SAFETY: the memory has this type and shape.
        let node = unsafe { memory.fill(init, Terms::PLAIN, None, Pair { key: 1u8, value: 2u8 }) };
        let node = AtomicPtr::new(ManuallyDrop::new(node).node().address().as_ptr());
        Arc::new(Self { domain: Domain::default(), node, table: Canary::new() })
    }
}

/// Reads what `scope` allows, and returns whether it found the node.
fn read(world: &World, scope: Scope) -> bool {
    let guard = world.domain.guard(scope);
    let Some(address) = NonNull::new(world.node.load(Acquire)) else { return false };
    yield_now();
    world.table.check();
    // SAFETY: that the guard protects these reads is what is being checked. Nothing is really freed.
    unsafe {
        let node = NodeRef::at(address);
        assert!(!guard.protects(node.hash()) || *node.entry::<u8, u8>().value() == 2);
    }
    true
}

fn unlink(world: &World) -> Unlinked {
    let address = NonNull::new(world.node.load(Relaxed)).unwrap();
    world.node.store(std::ptr::null_mut(), Release);
    // SAFETY: only one thread unlinks.
    unsafe { Unlinked::at(address) }
}

/// Takes the node through every stage of the garbage, and returns whether it was freed.
fn drop_and_free(world: &Arc<World>) -> bool {
    let mut garbage = Garbage::new(NodeType::of::<u8, u8>());
    let mut own = vec![Retired::new(unlink(world))];
    for _ in 0..2 {
        let own = std::mem::take(&mut own);
        let emptied =
            garbage.take_droppable(&world.domain, own, Urgency::Immediate, 1).drop_contents();
        garbage.put_back(emptied);
        yield_now();
    }
    garbage.scan(&world.domain);
    garbage.free_reusable(0, 1) == 1
}

type Part = fn(&Arc<World>) -> bool;

/// Runs each reader on a thread of its own, beside `writer`, which says whether it freed the node.
/// Fails unless some execution both read it and freed it.
fn check(preemptions: usize, readers: &'static [Part], writer: Part) {
    let witnessed = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&witnessed);
    model(preemptions, move || {
        let world = World::new();
        // New threads start on the two slots in turn. This takes the first turn.
        drop(world.domain.guard(Scope::Metadata));
        let reads = Arc::new(AtomicUsize::new(0));
        let threads = Vec::from_iter(readers.iter().map(|&reader| {
            let world = Arc::clone(&world);
            let reads = Arc::clone(&reads);
            spawn(move || _ = reads.fetch_add(reader(&world).into(), Relaxed))
        }));
        yield_now();
        let is_freed = writer(&world);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        count.fetch_add((is_freed && reads.load(Relaxed) > 0).into(), Relaxed);
    });
    assert!(witnessed.load(Relaxed) > 0, "no execution read the node and then freed it");
}

#[test]
fn a_reader_of_the_key_against_a_drop() {
    check(3, &[|world| read(world, Scope::Key(HASH))], drop_and_free);
}

#[test]
fn a_reader_of_all_keys_against_a_drop() {
    check(3, &[|world| read(world, Scope::AllKeys)], drop_and_free);
}

#[test]
fn a_reader_of_another_key_against_a_free() {
    /// With no pause in which the reader would finish.
    fn free_at_once(world: &Arc<World>) -> bool {
        let mut garbage = Garbage::new(NodeType::of::<u8, u8>());
        garbage.retire_memory(unlink(world), Shape::Plain);
        garbage.scan(&world.domain);
        garbage.free_reusable(0, 1) == 1
    }
    for writer in [drop_and_free, free_at_once] {
        check(3, &[|world| read(world, Scope::Key(KeyHash(8)))], writer);
    }
}

#[test]
fn a_call_that_follows_another_in_its_slot() {
    check(
        3,
        &[|world| read(world, Scope::Key(HASH)) | read(world, Scope::Metadata)],
        drop_and_free,
    );
}

#[test]
fn a_nested_call_that_opens_a_slot() {
    fn nested(world: &Arc<World>) -> bool {
        let _outer = [(); 2].map(|()| world.domain.guard(Scope::Metadata));
        read(world, Scope::Key(HASH))
    }
    check(2, &[nested], drop_and_free);
}

#[test]
fn a_call_in_a_slot_that_is_being_closed() {
    fn twice_nested(world: &Arc<World>) -> bool {
        let _outer = [(); 2].map(|()| world.domain.guard(Scope::Metadata));
        read(world, Scope::Key(HASH)) | read(world, Scope::Key(HASH))
    }
    fn close_and_drop(world: &Arc<World>) -> bool {
        world.domain.close_idle_slots();
        yield_now();
        drop_and_free(world)
    }
    check(3, &[twice_nested], close_and_drop);
}

#[test]
fn a_scan_against_a_slot_that_another_thread_closes() {
    fn read_and_close(world: &Arc<World>) -> bool {
        let outer = [(); 2].map(|()| world.domain.guard(Scope::Metadata));
        let was_read = read(world, Scope::Key(HASH));
        world.domain.close_idle_slots();
        yield_now();
        drop(outer);
        was_read
    }
    check(2, &[read_and_close], drop_and_free);
}

#[test]
fn two_readers_that_contend_for_a_slot() {
    /// Moves this thread on to the slot that the other reader starts on.
    fn move_and_read(world: &Arc<World>) -> bool {
        drop([(); 2].map(|()| world.domain.guard(Scope::Metadata)));
        read(world, Scope::Key(HASH))
    }
    check(2, &[|world| read(world, Scope::Key(HASH)), move_and_read], drop_and_free);
}

#[test]
fn a_reader_against_a_table_that_either_thread_frees() {
    fn read_and_collect(world: &Arc<World>) -> bool {
        let was_read = read(world, Scope::Metadata);
        world.domain.collect_tables();
        was_read
    }
    fn retire(world: &Arc<World>) -> bool {
        let _node = unlink(world);
        let table = Arc::as_ptr(world).cast_mut();
        // SAFETY: the world outlives its domain's deferred functions, and this one only kills a canary.
        unsafe { world.domain.guard(Scope::Metadata).retire(table, |world| (*world).table.kill()) }
        while !world.domain.collect_tables() {
            yield_now();
        }
        true
    }
    check(2, &[read_and_collect], retire);
}
