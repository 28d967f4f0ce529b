//! The results for programs. They hold no timings, so one thread gives the same bytes on every run.

use serde_json::{Value, json};

use super::row::Row;
use crate::engine::Settings;
use crate::workload::Workload;

pub fn json(workload: &Workload, settings: &Settings, rows: &[Row]) -> Value {
    let reading = workload.reading.as_ref();
    json!({
        "workload": workload.name,
        "format": reading.map(|reading| &reading.format),
        "read_as": reading.map(|reading| &reading.description),
        "left_out": reading.map_or(0, |reading| reading.left_out),
        "malformed": reading.map_or(0, |reading| reading.malformed),
        "requests": workload.requests.len(),
        "keys": workload.distinct_keys,
        "weighted": workload.is_weighted,
        "footprint": workload.footprint,
        "policy": settings.policy_name(),
        "threads": settings.threads,
        "ttl_seconds": settings.ttl.map(|ttl| ttl.as_secs_f64()),
        "results": rows.iter().map(result).collect::<Vec<_>>(),
    })
}

fn result(row: &Row) -> Value {
    json!({
        "capacity": row.capacity,
        "hits": row.outcome.tally.hits,
        "hit_ratio": row.hit_ratio(),
        "hit_ratio_by_weight": row.hit_ratio_by_weight(),
        "lru_hit_ratio": row.lru_hit_ratio(),
        "optimum_hit_ratio": row.optimum_hit_ratio(),
        "optimum_is_exact": row.is_optimum_exact,
        "weight": row.outcome.weight,
        "entries": row.outcome.entries,
        "too_heavy": row.outcome.tally.too_heavy,
    })
}
