//! Reading Redis URLs without ever repeating them.

use std::fmt;

use redis::io::tcp::TcpSettings;
use redis::{ConnectionInfo, IntoConnectionInfo, RedisError};

/// A Redis URL cannot be used. This does not repeat the URL, which may hold a password.
#[derive(Clone, Debug)]
pub struct UrlError(pub(super) String);

pub(super) fn parse(url: &str) -> Result<ConnectionInfo, UrlError> {
    // Otherwise a part of the password would be taken for the host.
    let after_host = url.split_once("://").and_then(|(_, rest)| rest.split_once(['/', '?', '#']));
    if after_host.is_some_and(|(host, rest)| !host.is_empty() && rest.contains('@')) {
        return Err(UrlError("A `/`, `?` or `#` in a password must be percent-encoded".to_owned()));
    }
    let info = url.into_connection_info().map_err(|error| summary(&error))?;
    Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
}

/// Reads one URL or more.
#[cfg(any(feature = "redis-cluster", feature = "redis-sentinel"))]
pub(super) fn parse_all(
    urls: impl IntoIterator<Item: AsRef<str>>,
) -> Result<Vec<ConnectionInfo>, UrlError> {
    let servers = urls.into_iter().map(|url| parse(url.as_ref())).collect::<Result<Vec<_>, _>>()?;
    if servers.is_empty() {
        Err(UrlError("The list of URLs is empty".to_owned()))
    } else {
        Ok(servers)
    }
}

/// The crate's details may quote the URL. Its summary, which comes first, does not.
fn summary(error: &RedisError) -> UrlError {
    UrlError(error.to_string().split([':', '-']).next().unwrap_or_default().trim().to_owned())
}

impl fmt::Display for UrlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}: expected redis://[[user]:password@]host[:port], rediss://... or unix:///path",
            self.0
        )
    }
}

impl std::error::Error for UrlError {}
