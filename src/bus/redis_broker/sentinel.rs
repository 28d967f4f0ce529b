//! Asking Redis Sentinel for the primary.
//!
//! The `redis` crate's blocking client for this has no time-outs, so one frozen sentinel would stop a failover for
//! good. Its async client has them, and so runs here on a small runtime of its own.

use redis::sentinel::{Sentinel, SentinelNodeConnectionInfo};
use redis::{ConnectionAddr, ConnectionInfo, RedisResult, TlsMode};
use tokio::runtime::{self, Runtime};

use super::connection::prepare_tls;
use super::failure::{Failure, FailureKind, without_password};
use super::url::{self, UrlError};

pub(super) struct SentinelLocator {
    client: Sentinel,
    sentinels: Vec<ConnectionInfo>,
    name: String,
    node: SentinelNodeConnectionInfo,
    /// The primary's credentials and TLS settings, with its name for a host.
    template: ConnectionInfo,
    runtime: Option<Runtime>,
}

impl SentinelLocator {
    /// `primary` is a name, or a URL with that for its host.
    pub(super) fn new(sentinels: Vec<ConnectionInfo>, primary: &str) -> Result<Self, UrlError> {
        let template = if primary.contains("://") {
            url::parse(primary)?
        } else {
            url::parse("redis://primary")?.set_addr(ConnectionAddr::Tcp(primary.to_owned(), 0))
        };
        let node = SentinelNodeConnectionInfo::default()
            .set_redis_connection_info(template.redis_settings().clone())
            .set_tcp_settings(template.tcp_settings().clone());
        let (name, node) = match template.addr().clone() {
            ConnectionAddr::Tcp(host, _) => (host, node),
            ConnectionAddr::TcpTls { host, insecure, .. } => (
                host,
                node.set_tls_mode(if insecure { TlsMode::Insecure } else { TlsMode::Secure }),
            ),
            _ => {
                return Err(UrlError("The primary's URL must have its name for a host".to_owned()));
            }
        };
        let client = Sentinel::build(sentinels.clone()).map_err(|error| url::summary(&error))?;
        Ok(Self { client, sentinels, name, node, template, runtime: None })
    }

    /// Closes the connections to the sentinels, whose addresses may now lead to others.
    pub(super) fn redial(&mut self) {
        self.client = Sentinel::build(self.sentinels.clone()).expect("`new` accepted these URLs");
    }

    pub(super) fn find_primary(&mut self) -> Result<ConnectionInfo, Failure> {
        self.sentinels.iter().chain([&self.template]).for_each(prepare_tls);
        self.ask().map_err(|error| {
            let servers = self.sentinels.iter().chain([&self.template]);
            let why = servers.fold(error.to_string(), without_password);
            let message = format!("the sentinels give no primary named {:?}: {why}", self.name);
            Failure { kind: FailureKind::Other, message }
        })
    }

    fn ask(&mut self) -> RedisResult<ConnectionInfo> {
        let runtime = match &mut self.runtime {
            Some(runtime) => runtime,
            empty => empty.insert(runtime::Builder::new_current_thread().enable_all().build()?),
        };
        let primary =
            runtime.block_on(self.client.async_master_for(&self.name, Some(&self.node)))?;
        Ok(primary.get_connection_info().clone())
    }
}

/// Dropping a runtime in the usual way panics inside an async task.
impl Drop for SentinelLocator {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
