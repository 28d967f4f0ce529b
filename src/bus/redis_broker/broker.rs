//! The public broker and its settings.

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::{ClientTlsConfig, ConnectionInfo, TlsCertificates};

#[cfg(feature = "redis-cluster")]
use super::cluster::check_seeds;
use super::locator::{Deployment, Locator};
use super::publisher::Publisher;
#[cfg(feature = "redis-sentinel")]
use super::sentinel::Sentinels;
use super::settings::Settings;
use super::subscription;
use super::tls::{self, TlsError};
use super::url::{self, UrlError};
use crate::bus::broker::DEFAULT_STALL_TIMEOUT;
use crate::bus::{Broker, BrokerError, Inbox};

const DEFAULT_CHANNEL: &str = "secondhand";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);
const MIN_TIMEOUT: Duration = Duration::from_millis(1);

/// A broker on one channel of Redis. It follows the primary through failovers and when an address starts to lead to
/// another server, and needs no async runtime.
///
/// It keeps two connections to the primary, and opens a short one every 6 seconds to see where the address leads. It
/// adds two threads to those of its bus.
///
/// With TLS, each short connection is a handshake. With Sentinel, the broker also keeps a connection to one sentinel, asks
/// it every 2 s, and reconnects every 6 s. In a cluster it keeps one to a server in the same way, and every 6 s opens a
/// short one to the first of its given addresses that answers.
///
/// ```no_run
/// use secondhand::bus::{Bus, RedisBroker};
///
/// let bus = Bus::new(RedisBroker::open("redis://127.0.0.1:6379")?.channel("shop"));
/// # Ok::<(), secondhand::bus::UrlError>(())
/// ```
///
/// # Finding the primary
///
/// Redis promises to deliver a message only to the subscribers of the server that it was published on. So all processes, or
/// *nodes*, use one server, the primary: the one that a node would reach if it started now. Each node checks every two
/// seconds where that is, and checks after each send that it has not become a replica.
///
/// | Deployment | How the primary is found |
/// |---|---|
/// | one server, with or without replicas | A replica is asked for its primary. If the user may run neither `ROLE` nor `INFO`, a node whose server is demoted stays disconnected and says why. |
/// | Sentinel | The sentinel that answered last is asked, and then the others in order. Each has 1 s. |
/// | Cluster | It is the owner of the channel's hash slot or, while that has failed, of the next slots. |
///
/// A replica is recognised by `HELLO`, `ROLE` or `INFO`. A server that allows none of them is taken for a primary. The page
/// `docs/invalidation.md` lists the commands that the Redis user needs. A database's number in the URL, as in `/2`, also
/// needs `SELECT`.
///
/// # When the primary moves
///
/// An address can start to lead to another server while old connections stay open, as in a DNS cut-over. So a node dials
/// its addresses afresh every 6 s, those of sentinels and clusters too. That is a fifth of `stall_timeout`, and at least
/// 2 s. It checks that its subscription hears the new connection, and each connection on which it publishes.
///
/// | The user may use | How a connection is checked | A move is noticed within about |
/// |---|---|---|
/// | `INFO` | by the server's run id | 7 s |
/// | the channels `secondhand:probe:*` | by a probe, which only this node receives | 9 s |
/// | only the channel `secondhand` | by a probe, which every node receives and ignores | 9 s |
///
/// If the server at the address refuses the node's credentials, the node gives up its subscription and says why. If that
/// server cannot be reached, or the user may send neither `INFO` nor `PUBLISH`, the node stays where it is.
///
/// Nodes do not all move at the same moment. A node that moves treats that as a gap in messages. It also sends its last
/// 10 s of messages again, since nodes that moved earlier did not get them. If those come to more than 1 MiB, it tells its
/// peers to clear. It says how long ago it sent the last message that it cannot repeat, and a peer that has been on the new
/// server for longer treats that as a gap too. Without `INFO`, or in a cluster, a node repeats its last 10 s whenever it
/// subscribes, since it cannot tell whether the server is the same.
///
/// Nodes of earlier releases share a channel with these, as in a rolling deploy. They do not follow an address that moves,
/// and those of version 0.1 do not follow a failover. They count probes on the fleet's channel as `unclaimed`.
///
/// # Oversized messages
///
/// The `redis` crate reads a whole message before its size is checked. An oversized one is dropped at once, and the
/// connection is replaced to give its buffer back.
pub struct RedisBroker {
    /// The addresses that were given, for `Debug`.
    address: String,
    settings: Settings,
    deployment: Deployment,
    certificates: TlsCertificates,
    /// It is made at its first use, when the settings are final.
    publisher: OnceLock<Arc<Publisher>>,
}

impl RedisBroker {
    /// Reads a URL, and does not connect: `redis://[[user]:password@]host[:port]`, `rediss://` for
    /// TLS, or `unix:///path`. If that server is or becomes a replica, the broker uses its primary.
    ///
    /// TLS trusts the system's roots, or those in the file that `SSL_CERT_FILE` names, unless you give it
    /// [others](Self::root_certificates). If the process
    /// has no default provider for rustls by its first TLS connection, *ring* becomes that.
    ///
    /// # Errors
    ///
    /// If `url` is not of those forms.
    pub fn open(url: &str) -> Result<Self, UrlError> {
        let server = url::parse(url)?;
        Ok(Self::new(std::slice::from_ref(&server), Deployment::Standalone(server.clone())))
    }

    /// As [`open`](Self::open), for the primary that these sentinels know by a name. Needs the feature
    /// `redis-sentinel`.
    ///
    /// `primary` is that name. If the primary needs credentials or TLS, give a URL with the name for its host.
    ///
    /// ```no_run
    /// use secondhand::bus::RedisBroker;
    ///
    /// let sentinels = ["redis://10.0.0.1:26379", "redis://10.0.0.2:26379", "redis://10.0.0.3:26379"];
    /// let open = RedisBroker::open_sentinel(sentinels, "mymaster")?;
    /// let guarded = RedisBroker::open_sentinel(sentinels, "redis://app:secret@mymaster")?;
    /// # Ok::<(), secondhand::bus::UrlError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no sentinel, or a URL cannot be read.
    #[cfg(feature = "redis-sentinel")]
    pub fn open_sentinel(
        sentinels: impl IntoIterator<Item: AsRef<str>>,
        primary: &str,
    ) -> Result<Self, UrlError> {
        let sentinels = url::parse_all(sentinels)?;
        Ok(Self::new(&sentinels, Deployment::Sentinel(Sentinels::new(sentinels.clone(), primary)?)))
    }

    /// As [`open`](Self::open), for the Redis Cluster that has these nodes. It finds the others by itself.
    /// Needs the feature `redis-cluster`.
    ///
    /// # Errors
    ///
    /// If there is no node, a URL cannot be read, or the URLs differ in their credentials or in the use of TLS.
    #[cfg(feature = "redis-cluster")]
    pub fn open_cluster(nodes: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, UrlError> {
        let nodes = url::parse_all(nodes)?;
        check_seeds(&nodes)?;
        Ok(Self::new(&nodes, Deployment::Cluster(nodes.clone())))
    }

    fn new(given: &[ConnectionInfo], deployment: Deployment) -> Self {
        Self {
            address: Vec::from_iter(given.iter().map(|server| server.addr().to_string())).join(" "),
            settings: Settings {
                channel: DEFAULT_CHANNEL.to_owned(),
                timeout: DEFAULT_TIMEOUT,
                stall_timeout: DEFAULT_STALL_TIMEOUT,
            },
            deployment,
            certificates: TlsCertificates { client_tls: None, root_cert: None },
            publisher: OnceLock::new(),
        }
    }

    fn publisher(&self) -> &Arc<Publisher> {
        self.publisher
            .get_or_init(|| Arc::new(Publisher::new(Locator::new(self.deployment.clone()))))
    }

    #[cfg(feature = "shared-tier")]
    pub(in crate::bus) fn script_runner(
        &self,
        source: &'static str,
    ) -> std::io::Result<super::ScriptRunner> {
        let publisher = Arc::clone(self.publisher());
        super::ScriptRunner::new(
            source,
            publisher,
            &self.deployment,
            &self.certificates,
            &self.settings,
        )
    }

    /// Trusts only the authorities in this PEM text, in place of the system's, for every `rediss://` connection.
    ///
    /// ```no_run
    /// use std::fs::read;
    ///
    /// let broker = secondhand::bus::RedisBroker::open("rediss://redis.internal")?
    ///     .root_certificates(read("ca.crt")?)?
    ///     .client_certificate(read("client.crt")?, read("client.key")?)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the text has no certificate or is over 4 MiB, or no URL asks for TLS.
    pub fn root_certificates(mut self, pem: impl AsRef<[u8]>) -> Result<Self, TlsError> {
        self.certificates.root_cert = Some(tls::certificates(pem.as_ref(), "root certificate")?);
        self.apply_certificates()
    }

    /// Shows this certificate chain to every `rediss://` server, as Redis asks for by default. Both are PEM text, and
    /// may be the same file.
    ///
    /// # Errors
    ///
    /// If the certificate or the key cannot be read or is over 4 MiB, or no URL asks for TLS.
    pub fn client_certificate(
        mut self,
        chain: impl AsRef<[u8]>,
        key: impl AsRef<[u8]>,
    ) -> Result<Self, TlsError> {
        let client_cert = tls::certificates(chain.as_ref(), "client certificate")?;
        self.certificates.client_tls =
            Some(ClientTlsConfig { client_cert, client_key: tls::private_key(key.as_ref())? });
        self.apply_certificates()
    }

    fn apply_certificates(mut self) -> Result<Self, TlsError> {
        let mut is_used = false;
        for server in self.deployment.servers_mut() {
            is_used |= tls::apply(&self.certificates, server)?;
        }
        if is_used { Ok(self) } else { Err(TlsError::unused()) }
    }

    /// Sets the channel, which is `secondhand` by default. Channels ignore database numbers, so give
    /// each application or environment on a server its own.
    #[must_use]
    pub fn channel(mut self, channel: impl Into<String>) -> Self {
        self.settings.channel = channel.into();
        self
    }

    /// Sets how long to wait for the server to connect or answer. The default is 2 seconds, and the
    /// least is a millisecond. Within this time plus one second, a bus whose server is silent says that it is
    /// not connected. It keeps its caches until the [`stall_timeout`](Self::stall_timeout).
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.max(MIN_TIMEOUT);
        self
    }

    /// Sets how long a subscription may be silent before the bus gives it up, expires its caches' values and reconnects.
    /// The default is 30 seconds, and the least is the [`timeout`](Self::timeout).
    ///
    /// A shorter stall loses no message, and so expires nothing. But a connection that has died in silence looks the
    /// same, so this is also how long the caches may then serve values that peers have invalidated.
    ///
    /// A connection whose address has moved to another server is silent in the same way. So the broker dials its
    /// addresses afresh five times in this period, but at most once in 2 seconds.
    #[must_use]
    pub fn stall_timeout(mut self, timeout: Duration) -> Self {
        self.settings.stall_timeout = timeout;
        self
    }
}

impl Broker for RedisBroker {
    fn publish(&self, messages: &[String]) -> Result<(), BrokerError> {
        self.publisher().publish(&self.settings, messages).map_err(|failure| failure.message.into())
    }

    fn listen(&self, inbox: &mut Inbox) -> Result<(), BrokerError> {
        subscription::listen(self.publisher(), &self.settings, inbox)
            .map_err(|failure| failure.message.into())
    }

    fn stall_timeout(&self) -> Duration {
        self.settings.stall_timeout
    }
}

/// Shows no user or password.
impl fmt::Debug for RedisBroker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBroker")
            .field("address", &format_args!("{}", self.address))
            .field("channel", &self.settings.channel)
            .field("timeout", &self.settings.timeout)
            .field("stall_timeout", &self.settings.stall_timeout)
            .finish_non_exhaustive()
    }
}
