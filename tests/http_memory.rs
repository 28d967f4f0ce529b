//! The HTTP layer's memory, whatever its clients do. Any other test would disturb the figure, so it has its
//! own program.

#[path = "support/heap.rs"]
#[allow(dead_code, reason = "only the total is wanted here")]
mod heap;

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use secondhand::http::{CacheBody, CacheLayer};
use tower::{Layer, ServiceExt};

const CAPACITY: usize = 4 << 20;
const BODY: usize = CAPACITY / 2 - 10_000;
static PIECE: [u8; 50_000] = [7; 50_000];

/// A download that takes no memory of its own.
struct Download {
    left: usize,
    has_length: bool,
}

impl Body for Download {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let len = self.left.min(PIECE.len());
        self.left -= len;
        Poll::Ready((len > 0).then(|| Ok(Frame::data(Bytes::from_static(&PIECE[..len])))))
    }

    fn size_hint(&self) -> SizeHint {
        if self.has_length { SizeHint::with_exact(self.left as u64) } else { SizeHint::new() }
    }
}

async fn get(layer: &CacheLayer, number: usize, has_length: bool) -> CacheBody {
    let service = tower::service_fn(move |_| {
        let response = Response::builder().header("cache-control", "max-age=600");
        std::future::ready(response.body(Download { left: BODY, has_length }))
    });
    let request = Request::get(format!("/{number}")).body(String::new()).unwrap();
    layer.layer(service).oneshot(request).await.unwrap().into_body()
}

/// Reads a frame from each in turn, until all have ended.
async fn read_all(mut bodies: Vec<CacheBody>, check: impl Fn()) {
    let (mut total, expected) = (0, bodies.len() * BODY);
    while !bodies.is_empty() {
        for mut body in std::mem::take(&mut bodies) {
            if let Some(frame) = body.frame().await {
                total += frame.unwrap().into_data().unwrap().len();
                bodies.push(body);
            }
            check();
        }
        tokio::task::yield_now().await;
    }
    assert_eq!(total, expected);
}

#[tokio::test]
async fn the_layer_stays_within_its_memory() {
    bodies_stay_within_twice_the_capacity().await;
    #[cfg(feature = "memory")]
    a_layer_keeps_to_its_share_of_a_budget().await;
}

async fn bodies_stay_within_twice_the_capacity() {
    for has_length in [true, false] {
        let (grown, layer) = (heap::heap_since_now(), CacheLayer::new(CAPACITY as u64, None));
        let check = || assert!(grown() < 2 * CAPACITY + (1 << 20), "{} bytes", grown());

        let mut downloads = Vec::new();
        for number in 0..64 {
            downloads.push(get(&layer, number, has_length).await);
        }
        read_all(downloads, check).await;

        // Each of these clients is given a hit and does not read it, so the body outlives its eviction.
        let mut stalled = Vec::new();
        for number in 100..132 {
            read_all(vec![get(&layer, number, has_length).await], check).await;
            stalled.push(get(&layer, number, has_length).await);
        }
        assert!(layer.stats().hits >= 2);
        read_all(stalled, check).await;

        layer.purge_all();
        read_all(vec![get(&layer, 200, has_length).await], check).await;
        assert_eq!(layer.stats().entries, 1);
    }
}

#[cfg(feature = "memory")]
async fn a_layer_keeps_to_its_share_of_a_budget() {
    let budget = secondhand::MemoryBudget::new(2 * CAPACITY as u64);
    let layer = CacheLayer::new(u64::MAX, None).memory_budget(&budget);
    for number in 0..8 {
        read_all(vec![get(&layer, number, true).await], || ()).await;
    }
    assert_eq!(layer.stats().entries, 4);
    let other = secondhand::Cache::<u64, u64>::builder().max_memory(&budget).build();
    assert_eq!((layer.stats().entries, layer.stats().max_bytes), (2, CAPACITY as u64));
    drop(layer);
    assert_eq!(other.capacity(), Some(2 * CAPACITY as u64));
}
