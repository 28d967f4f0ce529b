//! What a status says about the service, for the rules that keep a cache useful while that fails.

use http::StatusCode;

/// The statuses that `stale-if-error` covers (RFC 5861, 4).
pub(super) fn is_failure(status: StatusCode) -> bool {
    matches!(status.as_u16(), 500 | 502..=504)
}

/// The statuses that tell one client about its own conduct or connection, and must not be stored (RFC 6585).
pub(super) fn is_about_the_client(status: StatusCode) -> bool {
    matches!(status.as_u16(), 428 | 429 | 431 | 511)
}

/// The statuses that mean "not now". They say nothing about the resource, nor about the next response.
pub(super) fn is_temporary(status: StatusCode) -> bool {
    status.is_server_error()
        || is_about_the_client(status)
        || matches!(status.as_u16(), 408 | 421 | 425)
}
