//! Asking Redis Sentinel for the primary.

use std::collections::HashMap;
use std::time::Duration;

use redis::{Connection, ConnectionAddr, ConnectionInfo, RedisResult};

use super::advisers::Advisers;
use super::connection::server_at;
use super::failure::Failure;
use super::url::{self, UrlError};

/// A sentinel does no work that could make it slow, and there are others to ask.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(in crate::bus) struct Sentinels {
    pub(super) sentinels: Vec<ConnectionInfo>,
    name: String,
    /// The primary's credentials and TLS settings, with its name for a host.
    pub(super) template: ConnectionInfo,
}

impl Sentinels {
    /// `primary` is a name, or a URL with that for its host.
    pub(super) fn new(sentinels: Vec<ConnectionInfo>, primary: &str) -> Result<Self, UrlError> {
        let template = if primary.contains("://") {
            url::parse(primary)?
        } else {
            url::parse("redis://primary")?.set_addr(ConnectionAddr::Tcp(primary.to_owned(), 0))
        };
        let (ConnectionAddr::Tcp(name, _) | ConnectionAddr::TcpTls { host: name, .. }) =
            template.addr().clone()
        else {
            return Err(UrlError("The primary's URL must have its name for a host".to_owned()));
        };
        Ok(Self { sentinels, name, template })
    }

    pub(super) fn find_primary(
        &self,
        advisers: &mut Advisers,
        timeout: Duration,
    ) -> Result<ConnectionInfo, Failure> {
        let ask = |sentinel: &mut Connection| self.known_to(sentinel);
        advisers
            .ask(&self.sentinels, timeout.min(LONGEST_WAIT), "it knows none that is up", ask)
            .map_err(|failure| Failure {
                message: format!(
                    "the sentinels give no primary named {:?}: {}",
                    self.name, failure.message
                ),
                ..failure
            })
    }

    fn known_to(&self, sentinel: &mut Connection) -> RedisResult<Option<ConnectionInfo>> {
        let primaries: Vec<HashMap<String, String>> =
            redis::cmd("SENTINEL").arg("MASTERS").query(sentinel)?;
        let address = |primary: &HashMap<String, String>| {
            let is_down =
                primary.get("flags")?.split(',').any(|flag| matches!(flag, "s_down" | "o_down"));
            let server = server_at(
                &self.template,
                primary.get("ip")?.clone(),
                primary.get("port")?.parse().ok()?,
            );
            (*primary.get("name")? == self.name && !is_down).then_some(server)
        };
        Ok(primaries.iter().find_map(address))
    }
}
