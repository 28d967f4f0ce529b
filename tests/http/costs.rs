//! What a client costs the others who share its body, by counts at two sizes.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use http_body_util::{Channel, channel::Sender};
use secondhand::ManualClock;
use secondhand::http::{CacheBody, CacheLayer};
use tower::{Layer, ServiceExt, service_fn};

const WAIT: Duration = Duration::from_secs(500);

#[derive(Default)]
struct WakeCount(AtomicUsize);

impl Wake for WakeCount {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// One body that the test feeds, with no runtime. All its clients share one waker.
struct SharedBody {
    layer: CacheLayer,
    clock: ManualClock,
    feed: Sender<Bytes>,
    upstream: Arc<Mutex<Option<Channel<Bytes>>>>,
    wakes: Arc<WakeCount>,
}

impl SharedBody {
    fn new(max_bytes: u64) -> Self {
        let clock = ManualClock::new();
        let layer = CacheLayer::new(max_bytes, 9 * WAIT)
            .max_body_bytes(1_000)
            .max_wait(WAIT)
            .clock(clock.clone());
        let (feed, upstream) = Channel::new(1);
        Self {
            layer,
            clock,
            feed,
            upstream: Arc::new(Mutex::new(Some(upstream))),
            wakes: Arc::default(),
        }
    }

    fn join(&self) -> CacheBody {
        let upstream = Arc::clone(&self.upstream);
        let service = service_fn(move |_| {
            let body = upstream.lock().unwrap().take().expect("there is only one call");
            std::future::ready(Ok::<_, Infallible>(Response::new(body)))
        });
        pollster::block_on(self.layer.layer(service).oneshot(Request::new(String::new())))
            .unwrap()
            .into_body()
    }

    fn feed(&mut self, len: usize) {
        pollster::block_on(self.feed.send_data(vec![7; len].into())).unwrap();
    }

    /// Reads until the body has no more for now, and returns how much that was, or `None` if the client is cut off.
    fn catch_up(&self, body: &mut CacheBody) -> Option<usize> {
        let waker = Waker::from(Arc::clone(&self.wakes));
        let mut len = 0;
        while let Poll::Ready(frame) =
            Pin::new(&mut *body).poll_frame(&mut Context::from_waker(&waker))
        {
            len += frame.unwrap().ok()?.into_data().unwrap().len();
        }
        Some(len)
    }

    fn take_wakes(&self) -> usize {
        self.wakes.0.swap(0, Relaxed)
    }
}

#[test]
fn a_client_that_joins_or_leaves_wakes_nobody_and_a_frame_wakes_each_once() {
    for count in [50, 500] {
        let mut shared = SharedBody::new(1 << 20);
        shared.feed(10);
        let mut clients = Vec::new();
        for _ in 0..count {
            clients.push(shared.join());
            assert_eq!(shared.catch_up(clients.last_mut().unwrap()), Some(10));
            drop(shared.join());
        }
        assert_eq!(shared.take_wakes(), 0);
        shared.feed(10);
        assert!(clients.iter_mut().all(|client| shared.catch_up(client) == Some(10)));
        assert_eq!(shared.take_wakes(), count);
    }
}

#[test]
fn slow_readers_that_catch_up_do_not_wake_those_who_are_ahead() {
    for count in [50, 500] {
        // There is no room for a backlog, so each frame waits for them all.
        let mut shared = SharedBody::new(3_000);
        let mut clients = Vec::from_iter((0..count).map(|_| shared.join()));
        for _ in 0..3 {
            shared.feed(10_000);
            assert!(clients.iter_mut().all(|client| shared.catch_up(client) == Some(10_000)));
            assert!(shared.take_wakes() <= 2 * count);
        }
    }
}

#[test]
fn a_healthy_client_waits_once_for_all_those_that_have_stopped() {
    const FRAME: usize = 16 << 10;
    for (count, max_bytes) in [(10, 64 << 20), (100, 64 << 20), (10, 1 << 20)] {
        let mut shared = SharedBody::new(max_bytes);
        let mut healthy = shared.join();
        let mut stopping = Vec::from_iter((0..count).map(|_| shared.join()));
        let mut waits = 0;
        for frame in 0..1_000 {
            shared.feed(FRAME);
            while shared.catch_up(&mut healthy) != Some(FRAME) {
                shared.take_wakes();
                shared.clock.advance(WAIT);
                assert_eq!(shared.take_wakes(), 1);
                waits += 1;
            }
            for client in stopping.iter_mut().skip(frame) {
                assert_eq!(shared.catch_up(client), Some(FRAME));
            }
        }
        assert_eq!(waits, 1, "{count} clients");
        assert!(stopping.iter_mut().all(|client| shared.catch_up(client).is_none()));
    }
}

#[test]
fn a_client_that_is_behind_but_reading_gets_every_byte_in_order() {
    let mut shared = SharedBody::new(20_000);
    let mut clients = [(shared.join(), Vec::new()), (shared.join(), Vec::new())];
    let sent = Vec::from_iter((0..300_000).map(|place: u32| (place % 251) as u8));
    let mut frames = sent.chunks(700).map(Bytes::copy_from_slice).peekable();
    for turn in 0..2_000 {
        frames.next_if(|frame| shared.feed.try_send(http_body::Frame::data(frame.clone())).is_ok());
        for (body, got) in &mut clients[..if turn % 3 == 0 { 2 } else { 1 }] {
            if let Poll::Ready(frame) =
                Pin::new(body).poll_frame(&mut Context::from_waker(Waker::noop()))
            {
                got.extend(frame.unwrap().unwrap().into_data().unwrap());
            }
        }
        shared.clock.advance(WAIT / 4);
    }
    assert!(clients.iter().all(|(_, got)| *got == sent));
}
