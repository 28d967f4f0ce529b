//! An axum app with a slow page behind the cache.
//!
//! ```sh
//! cargo run --features http --example axum_app
//! curl -i http://127.0.0.1:3000/report/7     # slow once, and then a hit for 10 seconds
//! curl -X PUT http://127.0.0.1:3000/report/7 # invalidates it
//! curl http://127.0.0.1:3000/stats
//! ```

use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::IntoResponse;
use axum::routing::get;
use secondhand::http::CacheLayer;

async fn report(Path(number): Path<u32>) -> impl IntoResponse {
    tokio::time::sleep(Duration::from_secs(1)).await;
    ([(CACHE_CONTROL, "public, max-age=10")], format!("report {number}\n"))
}

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let cache = CacheLayer::new(64 << 20, None);
    let app = Router::new()
        .route("/report/{number}", get(report).put(async || StatusCode::NO_CONTENT))
        .layer(cache.clone())
        // Added after the layer, and so not cached.
        .route("/stats", get(async move || format!("{:#?}\n", cache.stats())));

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("try http://{}/report/7", listener.local_addr()?);
    axum::serve(listener, app).await
}
