//! Letting listeners, spawners and clocks use tokio on threads that tokio does not know.

#[cfg(feature = "tokio")]
use tokio::runtime::Handle;

/// The runtime that a cache's listeners, spawners and clock see, if it has one.
#[derive(Clone, Default)]
pub(crate) struct RuntimeContext {
    #[cfg(feature = "tokio")]
    pub(crate) handle: Option<Handle>,
}

#[cfg(feature = "tokio")]
impl RuntimeContext {
    /// Takes the runtime of this thread, unless one has been chosen.
    pub(crate) fn fall_back_on_current(&mut self) {
        self.handle = self.handle.take().or_else(|| Handle::try_current().ok());
    }

    /// Takes the runtime of this thread, if it has one.
    pub(crate) fn prefer_current(&mut self) {
        self.handle = Handle::try_current().ok().or(self.handle.take());
    }

    /// # Panics
    ///
    /// If there is no runtime.
    #[track_caller]
    pub(crate) fn require(&self, what: &str) {
        assert!(
            self.handle.is_some(),
            "a cache with {what} must be built inside a tokio runtime, or be given one with `runtime`"
        );
    }

    /// Runs `user_code` in the runtime, even if this thread is in another.
    pub(crate) fn run_inside<R>(&self, user_code: impl FnOnce() -> R) -> R {
        let _entered = self.handle.as_ref().map(Handle::enter);
        user_code()
    }

    /// Runs `user_code` in the runtime, unless this thread is in one already.
    #[inline]
    pub(crate) fn run<R>(&self, user_code: impl FnOnce() -> R) -> R {
        // Asking for the task is cheaper than asking for the runtime, which counts a shared reference. A thread
        // whose thread-local values are being dropped gives another error, and cannot enter a runtime.
        let is_outside = || {
            tokio::task::try_id().is_none()
                && Handle::try_current().is_err_and(|error| error.is_missing_context())
        };
        let _entered = self.handle.as_ref().filter(|_| is_outside()).map(Handle::enter);
        user_code()
    }
}

#[cfg(not(feature = "tokio"))]
impl RuntimeContext {
    pub(crate) fn fall_back_on_current(&mut self) {}

    pub(crate) fn prefer_current(&mut self) {}

    pub(crate) fn require(&self, _: &str) {}

    pub(crate) fn run_inside<R>(&self, user_code: impl FnOnce() -> R) -> R {
        user_code()
    }

    #[inline]
    pub(crate) fn run<R>(&self, user_code: impl FnOnce() -> R) -> R {
        user_code()
    }
}
