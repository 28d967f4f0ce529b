//! A broker over Redis's publish and subscribe, on blocking connections.

use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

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
        subscription.subscribe(&self.channel)?;
        subscription.set_read_timeout(silence)?;
        inbox.subscribed();
        while !inbox.is_closed() {
            match subscription.get_message() {
                Ok(message) => inbox.deliver(message.get_payload_bytes()),
                Err(error) if error.is_timeout() => {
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

impl Broker for RedisBroker {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        let mut pipeline = redis::pipe();
        for message in messages {
            pipeline.publish(&self.channel, message).ignore();
        }
        let mut publisher = lock(&self.publisher);
        // After an error the connection may be out of step, so it is not put back.
        let mut connection = publisher
            .take()
            .map_or_else(|| self.connect(), Ok)
            .map_err(|error| self.explain(&error))?;
        pipeline.exec(&mut connection).map_err(|error| self.explain(&error))?;
        *publisher = Some(connection);
        Ok(())
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        let mut connection = self.connect().map_err(|error| self.explain(&error))?;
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

impl std::error::Error for UrlError {}
