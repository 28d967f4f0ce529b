//! A real server, and the ways in which it fails.

use std::process::Command;
use std::sync::{Mutex, mpsc};

use secondhand::bus::{Bus, ProblemKind, RedisBroker};
use secondhand::{Cache, Inserted, Lookup};

use crate::server::Server;
use crate::support::{eventually, ms};
use crate::{PATIENCE, connected, fill, missing, numbers, settle};

const CHILD_URL: &str = "SECONDHAND_TEST_CHILD_URL";

/// Its time-out is too long for a busy machine to cause a reconnection.
fn broker(url: &str) -> RedisBroker {
    RedisBroker::open(url).unwrap().timeout(PATIENCE)
}

/// In a child process, invalidates 3 and exits. In the parent, returns the command that starts one.
fn other_process(test: &str) -> Command {
    if let Ok(url) = std::env::var(CHILD_URL) {
        let bus = connected(broker(&url));
        numbers(&bus).invalidate(&3);
        std::process::exit(if bus.flush(PATIENCE) { 0 } else { 1 });
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", test, "--nocapture"]);
    command
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn another_process_invalidates() {
    let mut child = other_process("redis::another_process_invalidates");
    let server = Server::start(&[]);
    let (bus, elsewhere) =
        (connected(broker(&server.url())), connected(broker(&server.url()).channel("other")));
    let (cache, untouched) = (numbers(&bus), numbers(&elsewhere));
    succeed(child.env(CHILD_URL, server.url()));
    eventually("it arrives", || missing(&cache) == [3]);
    settle(&elsewhere, &elsewhere);
    assert_eq!(untouched.len(), 10);
}

#[test]
fn redis_cli_invalidates() {
    let server = Server::start(&[]);
    let bus = connected(broker(&server.url()));
    let cache = numbers(&bus);
    for message in ["not JSON", r#"{"v":1,"cache":"numbers","keys":[2,4]}"#] {
        assert_eq!(server.cli(&["PUBLISH", "secondhand", message]), "1");
    }
    eventually("the keys go", || missing(&cache) == [2, 4]);
    server.cli(&["PUBLISH", "secondhand", r#"{"v":1,"cache":"numbers","clear":true}"#]);
    eventually("it is cleared", || cache.is_empty());
    assert_eq!((bus.stats().rejected, bus.stats().connections), (1, 1));
}

#[test]
fn a_killed_server_clears_and_what_was_queued_is_sent_after_its_restart() {
    let mut server = Server::start(&[]);
    let (here, there) = (connected(broker(&server.url())), connected(broker(&server.url())));
    let (ours, theirs) = (numbers(&here), numbers(&there));
    server.kill();
    eventually("both notice", || here.stats().failures > 0 && there.stats().failures > 0);
    assert!(!there.is_connected() && theirs.is_empty());

    fill(&theirs);
    let Lookup::Miss(permit) = theirs.get_or_reserve(&42) else { panic!("it is absent") };
    ours.invalidate(&0);
    assert!(!here.flush(ms(1)));
    server.restart();
    assert!(
        here.flush(PATIENCE)
            && here.wait_until_connected(PATIENCE)
            && there.wait_until_connected(PATIENCE)
    );
    assert_eq!(
        (theirs.len(), permit.insert(1), here.stats().published),
        (0, Inserted::Superseded, 1)
    );
    settle(&here, &there);
}

#[test]
fn a_frozen_server_is_given_up_and_holds_up_no_caller() {
    let server = Server::start(&[]);
    let bus = connected(broker(&server.url()).timeout(ms(300)).stall_timeout(ms(600)));
    let cache = numbers(&bus);
    server.signal("STOP");
    (100..10_000).for_each(|key| _ = cache.invalidate(&key));
    eventually("it notices", || !bus.is_connected() && cache.is_empty());
    fill(&cache);
    server.signal("CONT");
    eventually("it subscribes and clears again", || bus.is_connected() && cache.is_empty());
    assert!(bus.flush(PATIENCE));
}

#[test]
fn an_idle_subscriber_pings_and_loses_nothing_by_it() {
    let server = Server::start(&[]);
    let bus = connected(broker(&server.url()));
    let cache = numbers(&bus);
    eventually("it pings", || server.cli(&["INFO", "commandstats"]).contains("cmdstat_ping"));
    server.cli(&["PUBLISH", "secondhand", r#"{"v":1,"cache":"numbers","keys":[2]}"#]);
    eventually("the key goes", || missing(&cache) == [2]);
    assert_eq!((bus.stats().connections, bus.stats().failures), (1, 0));
}

#[test]
fn a_subscriber_that_is_cut_off_for_slowness_clears() {
    let server = Server::start(&["--client-output-buffer-limit", "pubsub 256kb 0 0"]);
    let (here, there) = (connected(broker(&server.url())), connected(broker(&server.url())));
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let stall = move |_: &String, _: &(), _| _ = released.lock().unwrap().recv();
    let slow = Cache::builder().name("slow").on_removal(stall).build_on(&there);
    let (ours, bystander) =
        (Cache::<String, ()>::builder().name("slow").build_on(&here), numbers(&there));
    slow.local().insert("first".to_owned(), ());
    ours.invalidate("first");
    eventually("the listener blocks", || slow.is_empty());
    let slow_client = || server.cli(&["CLIENT", "LIST", "TYPE", "pubsub"]).lines().count() == 2;
    eventually("the server cuts it off", || {
        for _ in 0..10 {
            ours.invalidate(&"x".repeat(50_000));
            assert!(here.flush(PATIENCE));
            settle(&here, &here);
        }
        !slow_client()
    });
    drop(release);
    eventually("it subscribes again", || there.stats().connections == 2);
    assert!(bystander.is_empty());
}

#[test]
fn a_password_is_used_and_never_shown() {
    let server = Server::start(&["--requirepass", "right@secret"]);
    let url = |password: &str| format!("redis://:{password}@127.0.0.1:{}", server.port);
    let bus = connected(broker(&url("right%40secret")));
    settle(&bus, &bus);

    let deaf = Server::start(&["--rename-command", "AUTH", "", "--rename-command", "HELLO", ""]);
    let deaf_url = format!("redis://:wrong-secret@127.0.0.1:{}/?protocol=resp3", deaf.port);
    for (url, cause) in
        [(url("wrong-secret"), "password"), (server.url(), "auth"), (deaf_url, "hello")]
    {
        let shown = format!("{:?}", broker(&url));
        let bus = Bus::new(broker(&url));
        eventually("it is refused", || bus.last_problem().is_some());
        let problem = bus.last_problem().unwrap();
        assert!(problem.to_string().to_lowercase().contains(cause), "{problem}");
        assert_eq!((problem.kind(), bus.stats().connections), (ProblemKind::Subscription, 0));
        assert!(!format!("{shown} {bus:?} {problem:?}").contains("secret"), "{problem}");
    }
    for url in [
        "http://:secret@host",
        "redis://:p@secret#1@host",
        "redis://:secret@host:port",
        "redis://:secret@host/secret",
        "redis://host/?protocol=secret",
        "secret",
    ] {
        let error = RedisBroker::open(url).unwrap_err();
        assert!(!format!("{error} {error:?}").contains("secret"), "{error}");
    }
}

#[test]
fn tls_needs_a_trusted_certificate() {
    let mut child = other_process("redis::tls_needs_a_trusted_certificate");
    let folder = tempfile::tempdir().unwrap();
    let [key, certificate, socket] = ["key", "certificate", "socket"]
        .map(|name| folder.path().join(name).to_str().unwrap().to_owned());
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE";
    succeed(Command::new("openssl").args(request.split(' ')).args([
        "-keyout",
        &key,
        "-out",
        &certificate,
    ]));
    let tls = ["--port", "0", "--tls-port", "{port}", "--tls-auth-clients", "no"];
    let server = Server::start(
        &[
            &tls[..],
            &["--tls-key-file", &key, "--tls-cert-file", &certificate, "--unixsocket", &socket],
        ]
        .concat(),
    );

    let url = format!("rediss://127.0.0.1:{}", server.port);
    let untrusting = Bus::new(broker(&url));
    eventually("the certificate is refused", || untrusting.last_problem().is_some());
    assert!(
        untrusting.last_problem().unwrap().to_string().contains("certificate"),
        "{:?}",
        untrusting.last_problem()
    );

    let cache = numbers(&connected(broker(&format!("unix://{socket}"))));
    succeed(child.env(CHILD_URL, url).env("SSL_CERT_FILE", certificate));
    eventually("it arrives", || missing(&cache) == [3]);
}

#[test]
fn a_channel_that_the_user_may_not_have_is_no_connection() {
    let server = Server::start(&[]);
    server.cli(&["ACL", "SETUSER", "app", "on", ">secret", "resetchannels", "+@all"]);
    let bus = Bus::new(broker(&format!("redis://app:secret@127.0.0.1:{}", server.port)));
    eventually("it is refused", || bus.last_problem().is_some());
    assert!(
        bus.last_problem().unwrap().to_string().contains("permission"),
        "{:?}",
        bus.last_problem()
    );
    assert_eq!(bus.stats().connections, 0);
}

#[test]
fn a_process_that_is_stopped_and_continued_keeps_its_subscription() {
    let name = "redis::a_process_that_is_stopped_and_continued_keeps_its_subscription";
    if let Ok(url) = std::env::var(CHILD_URL) {
        let bus = connected(broker(&url));
        let cache = numbers(&bus);
        let pause = format!("kill -STOP {0}; sleep 0.1; kill -CONT {0}", std::process::id());
        succeed(Command::new("sh").args(["-c", &pause]));
        settle(&bus, &bus);
        return assert_eq!((cache.len(), bus.stats().connections), (10, 1));
    }
    let server = Server::start(&[]);
    succeed(other_process(name).env(CHILD_URL, server.url()));
}

#[test]
fn a_stall_disconnects_but_clears_nothing_and_loses_nothing() {
    for protocol in ["resp2", "resp3"] {
        let server = Server::start(&[]);
        let url = format!("{}/?protocol={protocol}", server.url());
        let open = || connected(broker(&url).timeout(ms(200)).stall_timeout(PATIENCE));
        let (here, there) = (open(), open());
        let (ours, theirs) = (numbers(&here), numbers(&there));
        server.signal("STOP");
        ours.invalidate(&3);
        eventually("both notice", || !here.is_connected() && !there.is_connected());
        eventually("a send times out", || here.stats().failures > 0);
        server.signal("CONT");
        assert!(pollster::block_on(there.wait_until_connected_async(PATIENCE)));
        settle(&here, &there);
        assert_eq!((missing(&ours), missing(&theirs)), (vec![3], vec![3]));
        assert_eq!(
            (there.stats().connections, there.last_problem().unwrap().kind()),
            (1, ProblemKind::Stall)
        );
    }
}

#[test]
fn a_user_who_may_only_publish_and_subscribe_keeps_its_caches() {
    let server = Server::start(&[]);
    let rights = "ACL SETUSER app on >secret allchannels -@all +subscribe +unsubscribe +publish";
    server.cli(&Vec::from_iter(rights.split(' ')));
    let bus = connected(broker(&format!("redis://app:secret@127.0.0.1:{}", server.port)));
    let cache = numbers(&bus);
    eventually("a ping is refused", || server.cli(&["ACL", "LOG"]).contains("ping"));
    settle(&bus, &bus);
    assert_eq!((cache.len(), bus.stats().connections, bus.stats().failures), (10, 1, 0));
}

#[test]
fn a_connection_that_was_closed_as_idle_loses_nothing_when_the_bus_is_dropped() {
    let server = Server::start(&[]);
    let (here, there) = (connected(broker(&server.url())), connected(broker(&server.url())));
    let (ours, theirs) = (numbers(&here), numbers(&there));
    settle(&here, &there);
    server.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    (0..10).for_each(|key| _ = ours.invalidate(&key));
    drop((ours, here));
    eventually("all of them arrive", || theirs.is_empty());
    assert_eq!(there.stats().connections, 1);
}

#[test]
fn a_server_that_is_busy_with_a_script_is_not_taken_for_another() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    let bus = connected(broker(&server.url()));
    let cache = numbers(&bus);
    std::thread::scope(|scope| {
        scope.spawn(|| server.cli(&["EVAL", "while true do end", "0"]));
        eventually("it is busy", || server.cli(&["GET", "key"]).contains("BUSY"));
        cache.invalidate(&3);
        eventually("sends are refused", || bus.stats().failures > 1);
        server.cli(&["SCRIPT", "KILL"]);
    });
    settle(&bus, &bus);
    assert_eq!((missing(&cache), bus.stats().connections), (vec![3], 1));
}

#[test]
fn tls_takes_a_private_authority_and_a_client_certificate_as_people_save_them() {
    let identity = crate::server::TlsIdentity::new();
    let server = identity.server(&[]);
    let url = format!("rediss://127.0.0.1:{}", server.port);
    let (certificate, key) = (identity.certificate(), identity.key());

    let anonymous = Bus::new(broker(&url).root_certificates(&certificate).unwrap());
    eventually("it is refused", || anonymous.last_problem().is_some());
    assert!(!anonymous.is_connected());

    let both = format!("{key}{certificate}");
    let from_windows = |text: &str| format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n"));
    let commented = format!("Bag Attributes\n    friendlyName: test\n\n{both}\n\n");
    for [root, chain, key] in [
        [&certificate, &certificate, &key],
        [&both, &commented, &commented],
        [&from_windows(&certificate), &from_windows(&certificate), &from_windows(&key)],
    ] {
        connected(
            broker(&url).client_certificate(chain, key).unwrap().root_certificates(root).unwrap(),
        );
    }
    for (refusal, cause) in [
        (broker(&url).root_certificates(""), "no root certificate"),
        (broker(&url).root_certificates(&key), "no root certificate"),
        (broker(&url).client_certificate(&certificate, &certificate), "no private key"),
        (broker(&server.url()).root_certificates(&certificate), "rediss://"),
    ] {
        assert!(refusal.unwrap_err().to_string().contains(cause), "{cause}");
    }
}
