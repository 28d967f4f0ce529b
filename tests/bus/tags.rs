//! Tags across a bus.

use std::sync::Arc;

use secondhand::bus::{Broker, Bus, MemoryBroker};
use secondhand::{Cache, Inserted, Lookup, RemovalCause};

use crate::support::Log;
use crate::{connected, fill, missing, numbers, settle, two_buses};

/// It holds the keys 0 to 9, whose tags are their remainders by 3.
fn tagged(bus: &Bus) -> Cache<u32, u32> {
    let cache = Cache::builder().name("numbers").tags(|key: &u32, _| [key % 3]).build_on(bus);
    fill(&cache);
    cache
}

#[test]
fn peers_drop_the_tags_entries_and_loads_and_one_that_has_no_tags_clears() {
    let (here, there) = two_buses();
    let (ours, theirs, untagged, log) =
        (tagged(&here), tagged(&there), numbers(&there), Log::new());
    let listening = Cache::builder()
        .name("numbers")
        .tags(|_, value: &u32| [*value])
        .on_removal(log.listener())
        .build_on(&there);
    fill(&listening);
    let Lookup::Miss(loading) = theirs.get_or_reserve(&10) else { panic!("the key is present") };
    ours.local().invalidate_tag(2);
    ours.invalidate_tag(1);
    ours.invalidate(&0);
    settle(&here, &there);
    assert_eq!((missing(&theirs), untagged.len()), (vec![0, 1, 4, 7], 0));
    assert!(log.take().contains(&(1, 1, RemovalCause::Remote)));
    assert_eq!((loading.insert(10), there.stats().gaps), (Inserted::Superseded, 0));
}

#[test]
fn other_senders_may_give_a_tags_text_and_what_cannot_be_read_clears() {
    let broker = Arc::new(MemoryBroker::new());
    let bus = connected(Arc::clone(&broker));
    let all = Vec::from_iter(0..10);
    for (fields, gone) in [
        (r#""clear":true,"tags":["1", 2]"#, vec![1, 2, 4, 5, 7, 8]),
        (r#""clear":true,"tags":["none"],"keys":[9]"#, vec![9]),
        (r#""clear":true,"tags":[1, null]"#, all.clone()),
        (r#""clear":true,"tags":"1""#, all.clone()),
        (r#""clear":true,"tags":[]"#, all.clone()),
        (r#""tags":[1]"#, all),
    ] {
        let cache = tagged(&bus);
        broker.publish(&[format!(r#"{{"v":1,"cache":"numbers",{fields}}}"#)]).unwrap();
        settle(&bus, &bus);
        assert_eq!(missing(&cache), gone, "{fields}");
    }
}

#[cfg(feature = "redis")]
mod processes {
    use std::io::{BufRead, BufReader, Read, Write};
    use std::process::{Child, ChildStdout, Command, Stdio};

    use secondhand::bus::RedisBroker;

    use super::*;
    use crate::PATIENCE;
    use crate::server::Server;
    use crate::support::eventually;

    const URL: &str = "SECONDHAND_TEST_NODE_URL";

    /// Obeys each line of its input, and then prints how often it has subscribed and which keys it lacks.
    fn run_node(url: &str) -> ! {
        let bus = connected(RedisBroker::open(url).unwrap().timeout(PATIENCE));
        let cache = tagged(&bus);
        for line in std::io::stdin().lines().map(Result::unwrap) {
            match line.split_once(' ') {
                Some(("invalidate", tag)) => _ = cache.invalidate_tag(tag),
                None if line == "fill" => fill(&cache),
                _ => {}
            }
            println!("\nnode {} {:?}", bus.stats().connections, missing(&cache));
        }
        std::process::exit(0);
    }

    struct Node(Child, BufReader<ChildStdout>);

    impl Node {
        fn ask(&mut self, line: &str) -> String {
            writeln!(self.0.stdin.as_ref().unwrap(), "{line}").unwrap();
            self.1
                .by_ref()
                .lines()
                .find_map(|line| Some(line.ok()?.strip_prefix("node ")?.to_owned()))
                .unwrap()
        }
    }

    impl Drop for Node {
        fn drop(&mut self) {
            self.0.kill().unwrap();
            self.0.wait().unwrap();
        }
    }

    #[test]
    fn a_fleet_of_three_keeps_in_step_through_a_restart() {
        if let Ok(url) = std::env::var(URL) {
            run_node(&url);
        }
        let mut server = Server::start(&[]);
        let mut fleet = [(); 3].map(|()| {
            let mut command = Command::new(std::env::current_exe().unwrap());
            command.args(["a_fleet_of_three_keeps_in_step", "--nocapture"]).env(URL, server.url());
            let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let output = BufReader::new(child.stdout.take().unwrap());
            Node(child, output)
        });
        let all_come_to = |fleet: &mut [Node; 3], state: &str| {
            eventually(state, || fleet.iter_mut().all(|node| node.ask("show") == state));
        };
        all_come_to(&mut fleet, "1 []");
        fleet[0].ask("invalidate 1");
        all_come_to(&mut fleet, "1 [1, 4, 7]");

        server.kill();
        fleet[1].ask("invalidate 2");
        server.restart();
        all_come_to(&mut fleet, "2 [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]");
        // Messages from before the restart may still be sent again.
        fleet.iter_mut().for_each(|node| _ = node.ask("fill"));
        for node in &mut fleet {
            node.ask("invalidate 1");
            node.ask("invalidate 2");
        }
        all_come_to(&mut fleet, "2 [1, 2, 4, 5, 7, 8]");
    }
}
