//! `CDN-Cache-Control`, `must-understand`, `Age` and dates.

use crate::site::{FRESH, Fields, Site};

const NO_STORE: (&str, &str) = ("cache-control", "no-store");

#[tokio::test]
async fn each_field_is_read_as_its_rfc_says() {
    let cdn = |value| ("cdn-cache-control", value);
    let cases: &[(u16, Fields, bool)] = &[
        (200, &[FRESH, cdn("no-store")], false),
        (200, &[FRESH, cdn("private")], false),
        (200, &[FRESH, cdn("no-cache=\"a\"")], false),
        (200, &[FRESH, cdn("max-age=0")], false),
        (200, &[FRESH, cdn("max-age=\"100\"")], false),
        (200, &[("cache-control", "private"), cdn("stale-if-error=60")], false),
        (200, &[("cache-control", "no-cache"), cdn("stale-if-error=60")], false),
        (200, &[NO_STORE, cdn("unknown")], false),
        (200, &[cdn("stale-if-error=60")], true),
        (404, &[NO_STORE, cdn("max-age=100")], true),
        (404, &[cdn("unknown=(1 2), no-store=?0"), cdn("max-age=100;a=b")], true),
        (404, &[("expires", "Fri, 01 Jan 2500 00:00:00 GMT"), cdn("unknown")], false),
        (404, &[FRESH, cdn("")], true),
        (404, &[FRESH, cdn("no-store, &&&")], true),
        (404, &[NO_STORE, cdn("max-age=100, &&&")], false),
        (404, &[("cache-control", "max-age=100, no-store, must-understand")], true),
        (599, &[("cache-control", "max-age=100, no-store, must-understand")], false),
        (200, &[("cache-control", "max-age=100, private, must-understand")], false),
        (200, &[FRESH, ("age", "0, 7200")], true),
        (200, &[FRESH, ("age", "0"), ("age", "7200")], true),
        (200, &[FRESH, ("age", "7200, 0")], false),
        (200, &[FRESH, ("age", "abc")], true),
        (404, &[("expires", "MON, 01 jan 2500 00:00:00 gmt")], true),
    ];
    let mut site = Site::new().await;
    for (number, (status, fields, is_reused)) in cases.iter().enumerate() {
        let line = format!("GET /{number}");
        site.miss(&line, &[], *status, fields, "body").await;
        assert_eq!(site.is_hit(&line, &[]).await, *is_reused, "{status} {fields:?}");
    }
}
