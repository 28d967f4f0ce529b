//! A broker over Redis's publish and subscribe, on blocking connections.

use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io};

use redis::io::tcp::TcpSettings;
use redis::{
    Client, Connection, ConnectionAddr, IntoConnectionInfo, PubSub, RedisError, RedisResult,
};
use rustls::crypto::CryptoProvider;

use super::{Broker, BrokerError, Inbox};
use crate::sync::lock;

const USUAL_CHANNEL: &str = "secondhand";
const USUAL_TIMEOUT: Duration = Duration::from_secs(2);
/// The silence after which the subscriber pings, unless the time-out is shorter.
const PING_AFTER: Duration = Duration::from_secs(1);
const INSTANT: Duration = Duration::from_millis(1);

/// A broker on one channel of a Redis server. It has two connections, and needs no async runtime.
///
/// ```no_run
/// use secondhand::bus::{Bus, RedisBroker};
///
/// let bus = Bus::new(RedisBroker::open("redis://127.0.0.1:6379")?.channel("shop"));
/// # Ok::<(), secondhand::bus::UrlError>(())
/// ```
pub struct RedisBroker {
    client: Client,
    channel: String,
    timeout: Duration,
    publisher: Mutex<Option<Connection>>,
}

/// A Redis URL cannot be used. This does not repeat the URL, which may hold a password.
#[derive(Clone, Debug)]
pub struct UrlError(String);

impl RedisBroker {
    /// Reads a URL, and does not connect: `redis://[[user]:password@]host[:port]`, `rediss://` for
    /// TLS, or `unix:///path`.
    ///
    /// TLS trusts the system's roots, or those in the file that `SSL_CERT_FILE` names. If the process
    /// has no default provider for rustls by its first TLS connection, *ring* becomes that.
    ///
    /// # Errors
    ///
    /// If `url` is not of those forms.
    pub fn open(url: &str) -> Result<Self, UrlError> {
        // Otherwise a part of the password would be taken for the host.
        let after_host =
            url.split_once("://").and_then(|(_, rest)| rest.split_once(['/', '?', '#']));
        if after_host.is_some_and(|(host, rest)| !host.is_empty() && rest.contains('@')) {
            return Err(UrlError(
                "A `/`, `?` or `#` in a password must be percent-encoded".to_owned(),
            ));
        }
        let settings = TcpSettings::default().set_nodelay(true);
        let client = url
            .into_connection_info()
            .and_then(|info| Client::open(info.set_tcp_settings(settings)));
        // The crate's details may quote the URL. Its summary, which comes first, does not.
        let summary = |error: RedisError| {
            error.to_string().split([':', '-']).next().unwrap_or_default().trim().to_owned()
        };
        let client = client.map_err(|error| UrlError(summary(error)))?;
        Ok(Self {
            client,
            channel: USUAL_CHANNEL.to_owned(),
            timeout: USUAL_TIMEOUT,
            publisher: Mutex::new(None),
        })
    }

    /// Sets the channel, which is `secondhand` by default. Channels ignore database numbers, so give
    /// each application or environment on a server its own.
    #[must_use]
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.channel = channel.into();
        self
    }

    /// Sets how long to wait for the server to connect or answer. The default is 2 seconds, and the
    /// least is a millisecond. A silent connection is noticed within this time plus one second.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout.max(INSTANT);
        self
    }

    fn address(&self) -> &ConnectionAddr {
        self.client.get_connection_info().addr()
    }

    fn connect(&self) -> RedisResult<Connection> {
        if matches!(self.address(), ConnectionAddr::TcpTls { .. })
            && CryptoProvider::get_default().is_none()
        {
            // Without one, rustls panics in a program that has two. Losing a race to set it is fine.
            #[allow(
                deprecated,
                reason = "aws-lc takes minutes to build, and a user can install it first"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
        }
        let connection = self.client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }

    fn relay(&self, subscription: &mut PubSub<'_>, inbox: &mut Inbox) -> RedisResult<()> {
        let silence = Some(PING_AFTER.min(self.timeout));
        subscription.set_read_timeout(silence)?;
        inbox.subscribed();
        while !inbox.is_closed() {
            match subscription.get_message() {
                Ok(message) => inbox.deliver(message.get_payload_bytes()),
                // A signal interrupts any read that has a time-out.
                Err(error) if error.is_timeout() || is_interruption(&error) => {
                    subscription.set_read_timeout(Some(self.timeout))?;
                    subscription.ping::<()>()?;
                    subscription.set_read_timeout(silence)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn explain(&self, error: &RedisError) -> BrokerError {
        let mut why = if error.is_timeout() {
            format!("no answer in {:?}", self.timeout)
        } else {
            error.to_string()
        };
        if let Some(password) = self.client.get_connection_info().redis_settings().password() {
            // A server that does not know a command quotes the start of its arguments.
            why.truncate(why.find(", with args").unwrap_or(why.len()));
            why = why.replace(password, "***");
        }
        format!("Redis at {}: {why}", self.address()).into()
    }
}

/// Sends commands, and stops at the first that fails. The crate's own `subscribe` ignores a refusal,
/// and its pipeline waits out a time-out for each command.
fn request(connection: &mut Connection, commands: &[u8], count: usize) -> RedisResult<()> {
    connection.send_packed_command(commands)?;
    (0..count).try_for_each(|_| connection.recv_response()?.extract_error().map(drop))
}

fn is_interruption(error: &RedisError) -> bool {
    let source =
        error.source().and_then(|source| source.downcast_ref::<Arc<dyn Error + Send + Sync>>());
    let cause = source.and_then(|source| source.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::Interrupted)
}

impl Broker for RedisBroker {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        let mut pipeline = redis::pipe();
        for message in messages {
            pipeline.publish(&self.channel, message);
        }
        let mut publisher = lock(&self.publisher);
        // After an error the connection may be out of step, so it is not put back.
        let mut connection = publisher
            .take()
            .map_or_else(|| self.connect(), Ok)
            .map_err(|error| self.explain(&error))?;
        request(&mut connection, &pipeline.get_packed_pipeline(), messages.len())
            .map_err(|error| self.explain(&error))?;
        *publisher = Some(connection);
        Ok(())
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        let mut connection = self.connect().map_err(|error| self.explain(&error))?;
        let subscribe = redis::cmd("SUBSCRIBE").arg(&self.channel).get_packed_command();
        request(&mut connection, &subscribe, 1).map_err(|error| self.explain(&error))?;
        let mut subscription = connection.as_pubsub();
        let outcome = self.relay(&mut subscription, inbox);
        // Dropping the subscription waits for the server, which would hold up the clearing.
        let _ = subscription.set_read_timeout(Some(INSTANT));
        outcome.map_err(|error| self.explain(&error))
    }
}

/// Shows no user or password.
impl fmt::Debug for RedisBroker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBroker")
            .field("address", &format_args!("{}", self.address()))
            .field("channel", &self.channel)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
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

impl Error for UrlError {}
