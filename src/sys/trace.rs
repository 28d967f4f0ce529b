//! Spans and events for the `tracing` crate. Without that feature, all of this compiles to nothing.

#![cfg_attr(not(feature = "tracing"), allow(unused_variables))]

#[cfg(feature = "tracing")]
use {std::sync::Arc, tracing::Span};

/// What a span stands for.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// A load of one key that its caller runs, so its span is a child of the caller's.
    Load,
    /// A load of one key that belongs to no one caller.
    SharedLoad,
    Batch,
    Refresh,
}

/// A span that is enabled, or nothing. Only dropping its last clone runs the subscriber's code.
#[derive(Clone, Default)]
pub(crate) struct Trace(#[cfg(feature = "tracing")] Option<Arc<Span>>);

impl std::panic::UnwindSafe for Trace {}
impl std::panic::RefUnwindSafe for Trace {}

#[cfg(feature = "tracing")]
impl Trace {
    fn of(span: Span) -> Self {
        Self((!span.is_disabled()).then(|| Arc::new(span)))
    }

    /// `describe` gives the keys as text, if the user has asked for that.
    pub(crate) fn start(
        work: Work,
        cache: Option<&str>,
        count: usize,
        describe: impl FnOnce() -> Option<String>,
    ) -> Self {
        macro_rules! span {
            ($($parent:ident: $value:expr,)? $name:literal) => {
                tracing::info_span!(target: "secondhand", $($parent: $value,)? $name, cache, count, keys = describe())
            };
        }
        Self::of(match work {
            Work::Load => span!("load"),
            Work::SharedLoad => span!(parent: None, "load"),
            Work::Batch => span!(parent: None, "batch"),
            Work::Refresh => span!(parent: None, "refresh"),
        })
    }

    pub(crate) fn current() -> Self {
        Self::of(Span::current())
    }

    pub(crate) fn is_enabled(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn follows_from(&self, caller: &Self) {
        if let (Some(span), Some(caller)) = (&self.0, &caller.0) {
            span.follows_from(&**caller);
        }
    }

    pub(crate) fn enter(&self) -> impl Sized + '_ {
        self.0.as_deref().map(Span::enter)
    }
}

#[cfg(not(feature = "tracing"))]
impl Trace {
    #[inline(always)]
    pub(crate) fn start(
        work: Work,
        cache: Option<&str>,
        count: usize,
        describe: impl FnOnce() -> Option<String>,
    ) -> Self {
        Self()
    }

    pub(crate) fn current() -> Self {
        Self()
    }

    #[inline(always)]
    pub(crate) fn is_enabled(&self) -> bool {
        false
    }

    pub(crate) fn follows_from(&self, caller: &Self) {}

    #[inline(always)]
    pub(crate) fn enter(&self) -> impl Sized + '_ {}
}

/// The panic's message is left out, since it may quote a key or a value. The panic hook has reported it.
pub(crate) fn report_panic() {
    #[cfg(feature = "tracing")]
    tracing::error!(target: "secondhand", "a cache caught a panic in a function that it was given");
}
