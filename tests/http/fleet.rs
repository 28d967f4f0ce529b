//! Two servers, each with a bus of its own, on one real Redis.

use std::time::Duration;

use secondhand::bus::{Bus, RedisBroker};
use secondhand::http::CacheLayer;

use crate::redis_server::Server;
use crate::site::{FRESH, Site, in_time};

#[tokio::test]
async fn purges_and_unsafe_methods_reach_the_other_server() {
    let redis = Server::start(&[]);
    let buses = [(); 2].map(|()| {
        Bus::new(RedisBroker::open(&redis.url()).unwrap().timeout(Duration::from_secs(60)))
    });
    assert!(buses.iter().all(|bus| bus.wait_until_connected(Duration::from_secs(60))));
    let on = |bus| move |layer: CacheLayer| layer.bus(bus).name("shop");
    let (mut here, mut there) = (Site::with(on(&buses[0])).await, Site::with(on(&buses[1])).await);
    there.miss("GET /stays", &[], 200, &[], "").await;

    for way in 0..8 {
        there.miss("GET /page", &[], 200, &[("cache-groups", "\"all pages\"")], "").await;
        let received = buses[1].stats().received;
        match way {
            0 => _ = here.layer.purge(&"http://example.com/page".parse().unwrap()),
            1 => _ = here.layer.purge_prefix(&"/pa".parse().unwrap()),
            2 => _ = here.layer.purge_group("all pages"),
            3 => _ = here.miss("PUT /page", &[], 204, &[], "").await,
            4 => _ = here.miss("POST /form", &[], 201, &[("location", "/page")], "").await,
            5 => {
                _ = here
                    .miss(
                        "POST /form",
                        &[],
                        200,
                        &[("cache-group-invalidation", "\"all pages\"")],
                        "",
                    )
                    .await
            }
            6 => {
                _ = redis.cli(&[
                    "publish",
                    "secondhand",
                    r#"{"v":1,"cache":"shop","keys":["prefix example.com /p"]}"#,
                ])
            }
            _ => here.layer.purge_all(),
        }
        in_time(async {
            while buses[1].stats().received == received
                || there.layer.stats().entries != usize::from(way < 7)
            {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        })
        .await;
        assert_eq!(there.is_hit("GET /stays", &[]).await, way < 7, "way {way}");
    }
    drop((here, there));
    assert_eq!(buses[1].stats().rejected, 0);
}

#[tokio::test]
async fn a_page_that_may_miss_its_purge_is_fresh_only_for_the_stall_timeout() {
    let redis = Server::start(&["--requirepass", "changed"]);
    let broker = RedisBroker::open(&redis.url()).unwrap().stall_timeout(Duration::from_secs(7));
    let mut site = Site::with(|layer| layer.name("shop").bus(&Bus::new(broker))).await;
    site.miss("GET /page", &[], 200, &[FRESH], "").await;
    site.advance(6);
    assert!(site.is_hit("GET /page", &[]).await);
    site.advance(1);
    assert!(!site.is_hit("GET /page", &[]).await);
}
