//! Seeded mutations of every field that the layer parses. `SECONDHAND_EFFORT=200` makes a long run of it.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use secondhand::{ManualClock, http::CacheLayer};
use tower::{Layer, ServiceExt};

use crate::support::seeds;

const BODY: &[u8] = b"0123456789";
const DATES: &[&str] = &[
    "Sun, 06 Nov 1994 08:49:37 GMT",
    "Sunday, 06-Nov-94 08:49:37 GMT",
    "Fri, 31 Dec 9999 23:59:59 GMT",
    "Sun Nov  6 08:49:37 1994",
];
const TAGS: &[&str] = &["\"a\"", "W/\"a\", \"b\"", "*"];
const PLACES: &[&str] = &["/a/../b?c#d", "//host/", "http://host:80/", "..", "?"];
const SAMPLES: &[(&str, &[&str])] = &[
    (
        "cache-control",
        &[
            "max-age=5",
            "s-maxage=\"5\", public",
            "max-stale, min-fresh=2",
            "stale-if-error=9, stale-while-revalidate=9",
            "no-cache=\"a,\\\"b\"",
        ],
    ),
    ("age", &["3"]),
    ("cache-groups", &["\"a\", \"b\";c"]),
    ("cache-group-invalidation", &["\"a\""]),
    ("cdn-cache-control", &["no-store", "private, max-age=5"]),
    ("pragma", &["no-cache"]),
    ("date", DATES),
    ("expires", DATES),
    ("last-modified", DATES),
    ("if-modified-since", DATES),
    ("etag", TAGS),
    ("if-none-match", TAGS),
    ("if-range", TAGS),
    ("range", &["bytes=2-4", "bytes=-3", "bytes=4-"]),
    ("vary", &["age, Accept-Language", "*"]),
    ("accept-language", &["en, FR;q=0.5"]),
    ("connection", &["etag, date"]),
    ("content-length", &["10"]),
    ("host", &["host:80"]),
    ("forwarded", &["for=\"[::1]:80\";host=\"a:81\", by=_b;proto=https"]),
    ("x-forwarded-host", &["a.:443, b@c"]),
    ("location", PLACES),
    ("content-location", PLACES),
];

fn fields(random: &mut SmallRng) -> HeaderMap {
    let field = |random: &mut SmallRng| {
        let (name, samples) = SAMPLES.choose(random).unwrap();
        let mut value = samples.choose(random).unwrap().as_bytes().to_vec();
        while random.random_bool(0.4) {
            let start = random.random_range(0..=value.len());
            let end = value.len().min(start + random.random_range(0..3));
            let odd: &[&[u8]] = &[
                b"",
                b"\"",
                b"\\",
                b",",
                b"-",
                b"=",
                b" ",
                b"\t",
                b"\xff",
                "é".as_bytes(),
                b"/",
                b":",
                &[b'9'; 30],
            ];
            value.splice(start..end, odd.choose(random).unwrap().iter().copied());
        }
        (HeaderName::from_static(name), HeaderValue::from_bytes(&value).unwrap())
    };
    (0..random.random_range(0..4)).map(|_| field(random)).collect()
}

#[tokio::test]
async fn no_field_causes_a_panic_a_wrong_body_or_the_reuse_of_a_private_response() {
    let clock = ManualClock::new();
    let layer =
        CacheLayer::new(1 << 20, Duration::from_secs(5)).clock(clock.clone()).heuristic_freshness();
    let mut parts_served = 0;
    for seed in seeds(500) {
        let mut random = SmallRng::seed_from_u64(seed);
        layer.purge_all();
        for turn in 0..30 {
            let method = *["GET", "GET", "GET", "GET", "HEAD", "POST"].choose(&mut random).unwrap();
            let mut request =
                Request::builder().method(method).uri("/a").body(String::new()).unwrap();
            *request.headers_mut() = fields(&mut random);
            let mut headers = fields(&mut random);
            if random.random_bool(0.2) {
                headers.append("cache-control", HeaderValue::from_static("pRivate"));
                headers.remove("cdn-cache-control");
                headers.insert("owner", turn.into());
            }
            let service = tower::service_fn(move |request: Request<String>| {
                let mut response = Response::new(Full::new(Bytes::from_static(BODY)));
                *response.headers_mut() = headers.clone();
                if request.headers().contains_key("if-none-match") && turn % 2 == 0 {
                    *response.status_mut() = http::StatusCode::NOT_MODIFIED;
                }
                std::future::ready(Ok::<_, Infallible>(response))
            });
            let (head, body) = layer.layer(service).oneshot(request).await.unwrap().into_parts();
            assert!(
                head.headers.get("owner").is_none_or(|owner| *owner == turn.to_string()),
                "seed {seed}"
            );
            // A body fails if its service declared another length.
            let Ok(body) = body.collect().await.map(|body| body.to_bytes()) else { continue };
            if head.status == 206 {
                let first = usize::from(body[0] - b'0');
                assert_eq!(
                    head.headers["content-range"],
                    format!("bytes {first}-{}/10", first + body.len() - 1),
                    "seed {seed}"
                );
                parts_served += 1;
            } else if head.status == 200 && method == "GET" {
                assert_eq!(body, BODY, "seed {seed}");
            }
            clock.advance(Duration::from_secs(random.random_range(0..3)));
            tokio::task::yield_now().await;
        }
    }
    assert!(parts_served > 0 && layer.stats().revalidated > 0 && layer.stats().stale > 0);
}
