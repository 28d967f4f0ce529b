//! Bodies that arrive slowly, fail, or never end.

use std::io;

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::site::{Site, in_time};

async fn read(body: &mut Incoming, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        bytes.extend(in_time(body.frame()).await.unwrap().unwrap().into_data().unwrap());
    }
    bytes
}

#[tokio::test]
async fn a_body_streams_to_every_client_and_is_stored_though_the_first_leaves() {
    let mut site = Site::new().await;
    let sent = site.send("GET /", &[]).await;
    let mut feed = site.call().await.stream(&[]);
    let mut first = sent.head().await.into_body();
    feed.send_data("one".into()).await.unwrap();
    assert_eq!(read(&mut first, 3).await, b"one");

    let mut second = site.send("GET /", &[]).await.head().await.into_body();
    assert_eq!(read(&mut second, 3).await, b"one");
    drop(first);
    feed.send_data("two".into()).await.unwrap();
    drop(feed);
    assert_eq!(in_time(second.collect()).await.unwrap().to_bytes(), "two");
    assert_eq!(site.hit("GET /", &[]).await.body, "onetwo");
}

#[tokio::test]
async fn a_body_that_fails_or_falls_short_is_not_stored() {
    let mut site = Site::new().await;
    for is_short in [false, true] {
        let sent = site.send("GET /", &[]).await;
        let mut feed =
            site.call().await.stream(if is_short { &[("content-length", "6")] } else { &[] });
        feed.send_data("one".into()).await.unwrap();
        let mut body = sent.head().await.into_body();
        assert_eq!(read(&mut body, 3).await, b"one");
        if is_short {
            drop(feed)
        } else {
            feed.abort(io::Error::other("broken"))
        }
        assert!(in_time(body.collect()).await.is_err());
        assert!(!site.is_hit("GET /", &[]).await);
    }
}

#[tokio::test]
async fn a_body_past_the_limit_passes_through() {
    let mut site = Site::with(|layer| layer.max_body_bytes(1_000)).await;
    for (len, is_stored) in [(1_000, true), (1_001, false)] {
        let line = format!("GET /{len}");
        assert_eq!(site.miss(&line, &[], 200, &[], &"x".repeat(len)).await.body.len(), len);
        assert_eq!(site.is_hit(&line, &[]).await, is_stored);
    }
    let sent = site.send("GET /endless", &[]).await;
    let mut feed = site.call().await.stream(&[]);
    let mut body = sent.head().await.into_body();
    for byte in 0..=255 {
        feed.send_data(Bytes::from(vec![byte; 300])).await.unwrap();
        assert_eq!(read(&mut body, 300).await, [byte; 300]);
    }
    assert!(!site.is_hit("GET /endless", &[]).await);
    assert_eq!(site.layer.stats().entries, 1);
}

#[tokio::test]
async fn a_body_that_has_stalled_is_not_joined() {
    let mut site = Site::with(|layer| layer.max_wait(std::time::Duration::ZERO)).await;
    let sent = site.send("GET /", &[]).await;
    let _feed = site.call().await.stream(&[]);
    let _stalled = sent.head().await;
    assert_eq!(site.miss("GET /", &[], 200, &[], "whole").await.body, "whole");
    assert_eq!(site.hit("GET /", &[]).await.body, "whole");
}

#[tokio::test]
async fn a_known_length_is_kept_on_the_way_through() {
    let mut site = Site::new().await;
    for line in ["GET /", "POST /"] {
        assert_eq!(site.miss(line, &[], 200, &[], "body").await.field("content-length"), Some("4"));
    }
}

#[tokio::test]
async fn clients_that_share_a_body_which_outgrows_the_limit_each_get_all_of_it() {
    let mut site = Site::with(|layer| layer.max_body_bytes(1_000)).await;
    let all = [site.send("GET /", &[]).await, site.send("GET /", &[]).await];
    let mut feed = site.call().await.stream(&[]);
    let mut bodies = Vec::new();
    for sent in all {
        bodies.push(sent.head().await.into_body());
    }
    for byte in 0..20 {
        feed.send_data(Bytes::from(vec![byte; 300])).await.unwrap();
    }
    drop(feed);
    for body in bodies {
        let body = in_time(body.collect()).await.unwrap().to_bytes();
        assert!(body.into_iter().eq((0..20).flat_map(|byte| [byte; 300])));
    }
}
