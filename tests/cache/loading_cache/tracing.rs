//! The feature `tracing`.

use std::fmt::{Debug, Write};
use std::sync::{Arc, LazyLock, Mutex};
use std::thread::{self, ThreadId};

use secondhand::{Cache, ManualClock};
use tracing::span::{Attributes, Id};
use tracing::{Event, Instrument, Subscriber, field::Field, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use super::{Source, ask, poll};
use crate::support::{manual, ms};

/// One line for each of the cache's spans, links and events, with the thread that made it.
#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<(ThreadId, String)>>>);

/// A subscriber of one thread's own would race with other tests for the cached interest of each call site.
static LINES: LazyLock<Lines> = LazyLock::new(|| {
    let lines = Lines::default();
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.clone()))
        .unwrap();
    lines
});

thread_local!(static IS_RECORDED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });

impl Lines {
    fn add(&self, line: String) {
        if IS_RECORDED.try_with(std::cell::Cell::get) == Ok(true) {
            self.0.lock().unwrap().push((thread::current().id(), line));
        }
    }

    fn take(&self) -> Vec<String> {
        IS_RECORDED.set(true);
        self.0
            .lock()
            .unwrap()
            .extract_if(.., |line| line.0 == thread::current().id())
            .map(|line| line.1)
            .collect()
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Lines {
    fn on_new_span(&self, span: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        if span.metadata().target() == "secondhand" {
            let mut line =
                Vec::from_iter(context.span(id).unwrap().scope().map(|span| span.name()))
                    .join(" in ");
            span.record(&mut |field: &Field, value: &dyn Debug| {
                write!(line, " {field}={value:?}").unwrap()
            });
            self.add(line);
        }
    }

    fn on_follows_from(&self, span: &Id, caller: &Id, context: Context<'_, S>) {
        self.add([span, caller].map(|id| context.span(id).unwrap().name()).join(" for "));
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        self.add(format!(
            "{} in {:?}",
            event.metadata().level(),
            context.lookup_current().map(|span| span.name())
        ));
    }
}

#[test]
fn a_batch_is_linked_to_each_caller_and_has_no_keys_by_default() {
    LINES.take();
    let source = Source::default();
    let cache = source.attach(Cache::builder().name("users")).build();
    let _early = [
        info_span!("ann").in_scope(|| ask(&cache, 1)),
        info_span!("bob").in_scope(|| ask(&cache, 2)),
    ];
    let call = source.call([1, 2]);
    let _late = info_span!("cy").in_scope(|| ask(&cache, 2));
    drop(call);
    source.run();
    let expected = [
        r#"batch cache="users" count=2"#,
        "batch for ann",
        "batch for bob",
        "batch for cy",
        r#"ERROR in Some("batch")"#,
    ];
    assert_eq!(LINES.take(), expected);
}

#[test]
fn a_load_is_a_child_of_the_caller_that_runs_it_and_is_linked_to_the_others() {
    LINES.take();
    let cache = Cache::<u32, u32>::builder().trace_keys().build();
    let load = async {
        tracing::info!("query");
        std::future::pending().await
    };
    let mut first =
        Box::pin(cache.get_or_insert_with_async(&7, load).instrument(info_span!("ann")));
    let mut second =
        Box::pin(cache.get_or_insert_with_async(&7, async { 0 }).instrument(info_span!("bob")));
    assert_eq!((poll(&mut first), poll(&mut second)), (None, None));
    cache.get_or_insert_with(&8, || 0);
    let expected = [
        r#"load in ann count=1 keys="7""#,
        r#"INFO in Some("load")"#,
        "load for bob",
        r#"load count=1 keys="8""#,
    ];
    assert_eq!(LINES.take(), expected);
}

#[test]
fn a_refresh_has_a_span() {
    LINES.take();
    let (source, clock) = (Source::default(), ManualClock::new());
    let cache = source
        .attach(manual(&clock).time_to_live(ms(10)).trace_keys())
        .refresh_before_expiry(0.5)
        .build();
    cache.cache().insert(1, 1);
    cache.cache().get(&1);
    clock.advance(ms(5));
    cache.cache().run_pending_tasks();
    source.call([1]).answer(0);
    assert_eq!(LINES.take(), [r#"refresh count=1 keys="1""#]);
}

#[cfg(feature = "bus")]
#[test]
fn a_problem_on_the_bus_is_an_event() {
    use secondhand::bus::{Bus, Link, MemoryBroker};

    LINES.take();
    let bus = Bus::new(MemoryBroker::new());
    let unreadable = Link::with_codec(|_: &u32| String::new(), str::parse);
    Cache::<u32, u32>::builder().name("users").build_on_with(&bus, unreadable).invalidate(&1);
    assert_eq!(LINES.take(), ["WARN in None"]);
}
