//! Hits through the HTTP layer, beside the same axum server returning constant bytes.
//!
//! ```sh
//! cargo run --release -p secondhand-benches --features http --bin http
//! ```
//!
//! One thread serves both routes on loopback. Client threads, each with a connection, switch between
//! them every 50 ms. A client sends its next request when it has the last response.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::{Router, body::Bytes, routing::get, serve::ListenerExt};
use secondhand::http::CacheLayer;
use secondhand_benches::stats::median;

const SLICE: Duration = Duration::from_millis(50);
const PAIRS: usize = 40;
const CLIENTS: usize = 8;
const PATHS: [&str; 2] = ["/cached", "/direct"];

fn main() -> Result<()> {
    println!("| Body | Hits a second | Constant bytes a second | Ratio |\n|--:|--:|--:|--:|");
    for len in [100, 4 << 10, 64 << 10] {
        let layer = CacheLayer::new(64 << 20, Duration::from_secs(3_600));
        let address = serve(layer.clone(), Bytes::from(vec![b'x'; len]))?;
        let start = Instant::now();
        let clients =
            Vec::from_iter((0..CLIENTS).map(|_| thread::spawn(move || ask(address, len, start))));
        let mut pairs = [[0.0; 2]; PAIRS];
        for client in clients {
            let counts = client.join().ok().context("a client panicked")??;
            pairs.as_flattened_mut().iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        ensure!(layer.stats().misses == 1, "the layer missed: {:?}", layer.stats());
        let [hits, direct] =
            [0, 1].map(|side| median(pairs.map(|pair| pair[side])) / SLICE.as_secs_f64());
        let ratio = median(pairs.map(|[hits, direct]| hits / direct));
        println!("| {len} B | {hits:.0} | {direct:.0} | {ratio:.2} |");
    }
    Ok(())
}

fn serve(layer: CacheLayer, body: Bytes) -> Result<SocketAddr> {
    let page = get(move || std::future::ready(body.clone()));
    let app = Router::new().route(PATHS[0], page.clone()).layer(layer).route(PATHS[1], page);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
    let address = listener.local_addr()?;
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    thread::spawn(move || runtime.block_on(async { axum::serve(listener, app).await }));
    Ok(address)
}

/// Counts the responses in each slice.
fn ask(address: SocketAddr, len: usize, start: Instant) -> Result<[f64; 2 * PAIRS]> {
    let mut stream = BufReader::with_capacity(128 << 10, TcpStream::connect(address)?);
    let requests =
        PATHS.map(|path| format!("GET {path} HTTP/1.1\r\nhost: bench\r\naccept: */*\r\n\r\n"));
    let (mut counts, mut line, mut body) = ([0.0; 2 * PAIRS], String::new(), vec![0; len]);
    loop {
        let slice = start.elapsed().div_duration_f64(SLICE) as usize;
        let Some(count) = counts.get_mut(slice) else { return Ok(counts) };
        stream.get_mut().write_all(requests[slice % 2].as_bytes())?;
        line.clear();
        while !line.ends_with("\r\n\r\n") {
            ensure!(stream.read_line(&mut line)? > 0, "the server closed the connection");
        }
        ensure!(line.starts_with("HTTP/1.1 200"), "the server answered {line:?}");
        stream.read_exact(&mut body)?;
        *count += 1.0;
    }
}
