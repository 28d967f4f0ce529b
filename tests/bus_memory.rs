//! What a bus holds of oversized messages. Any other test would disturb the count of the heap.

#[path = "support/heap.rs"]
mod heap;
#[allow(dead_code, reason = "each program uses only some of this")]
#[path = "support/redis.rs"]
mod server;
mod support;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use secondhand::Cache;
use secondhand::bus::{Bus, RedisBroker};
use support::eventually;

const MIB: usize = 1 << 20;

#[test]
fn oversized_messages_hold_no_memory_in_the_queue_or_afterwards() {
    let server = server::Server::start(&["--client-output-buffer-limit", "pubsub 0 0 0"]);
    let bus = Bus::new(RedisBroker::open(&server.url()).unwrap());
    assert!(bus.wait_until_connected(Duration::from_secs(60)));
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let slow = move |_: &u32, _: &u32, _| _ = released.lock().unwrap().recv();
    let cache = Cache::builder().name("numbers").on_removal(slow).build_on(&bus);
    cache.local().extend([(1, 1), (2, 2), (3, 3)]);
    let invalidate = |key| {
        server.cli(&[
            "PUBLISH",
            "secondhand",
            &format!(r#"{{"v":1,"cache":"numbers","keys":[{key}]}}"#),
        ])
    };
    let mut publisher = BufReader::new(TcpStream::connect(("127.0.0.1", server.port)).unwrap());
    let junk = vec![b'x'; 20 * MIB];

    let grown = heap::heap_since_now();
    invalidate(1);
    for len in [4 * MIB; 15].into_iter().chain([20 * MIB]) {
        let start = format!("*3\r\n$7\r\nPUBLISH\r\n$10\r\nsecondhand\r\n${len}\r\n");
        [start.as_bytes(), &junk[..len], b"\r\n"]
            .iter()
            .for_each(|part| publisher.get_mut().write_all(part).unwrap());
        publisher.read_line(&mut String::new()).unwrap();
    }
    let subscriptions =
        || server.cli(&["INFO", "commandstats"]).contains("cmdstat_subscribe:calls=1,");
    eventually("the connection has been replaced", || !subscriptions());
    eventually("the memory is back, behind the listener", || grown() < MIB);
    drop(release);
    invalidate(2);
    eventually("later messages arrive", || !cache.contains_key(&2));
    assert_eq!((cache.get(&3), bus.stats().rejected, bus.stats().connections), (Some(3), 16, 1));
}
