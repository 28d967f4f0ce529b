//! The timed loops of the server workloads, for async callers. Each thread runs its batch in one tokio runtime.

use std::cell::Cell;
use std::hint::black_box;

use secondhand_benches::keys::Values;
use secondhand_benches::subject::server::AsyncServer;
use tokio::runtime::{Builder, Runtime};

use crate::job::{Job, Reads};
use crate::workload::{Inputs, Workload};

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).build().expect("a runtime starts")
}

pub fn server(subject: impl AsyncServer, inputs: &Inputs) -> Box<Job<'_>> {
    if inputs.workload == Workload::ServerLoad {
        load(subject, inputs)
    } else {
        read(subject, inputs)
    }
}

fn read(subject: impl AsyncServer, inputs: &Inputs) -> Box<Job<'_>> {
    let (runtime, values) = (runtime(), Values::default());
    runtime.block_on(async {
        for (key, text) in (0..inputs.resident_keys).zip(&inputs.strings) {
            subject.get_or_insert_with(text, async { values.allocate(key) }).await;
        }
        subject.settle().await;
    });
    Box::new(move |batch| {
        runtime.block_on(async {
            let mut reads = Reads::default();
            for &key in inputs.drawn_keys(batch) {
                reads.count(subject.get(&inputs.strings[key as usize]).await);
            }
            reads
        })
    })
}

fn load(subject: impl AsyncServer, inputs: &Inputs) -> Box<Job<'_>> {
    let (runtime, values) = (runtime(), Values::default());
    Box::new(move |batch| {
        runtime.block_on(async {
            let mut reads = Reads::default();
            for &key in inputs.drawn_keys(batch) {
                let is_hit = Cell::new(true);
                let load = async {
                    is_hit.set(false);
                    values.allocate(key)
                };
                let value = subject.get_or_insert_with(&inputs.strings[key as usize], load).await;
                reads.count(Some(black_box(value)).filter(|_| is_hit.get()));
            }
            reads
        })
    })
}
