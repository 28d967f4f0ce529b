//! Running a script on the primary that the publisher has found, or on the primaries of its cluster.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionInfo, RedisResult, Script, TlsCertificates, Value,
};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use super::connection::prepare_tls;
use super::failure::{Failure, FailureKind};
use super::locator::Deployment;
use super::publisher::{Generation, Publisher};
use super::settings::Settings;

/// How often it looks whether the publisher has found a primary.
const LOOK_EVERY: Duration = Duration::from_millis(2);

/// One run of the script. Its keys are in one hash slot.
#[derive(Default)]
pub(in crate::bus) struct ScriptCall {
    pub(in crate::bus) keys: Vec<String>,
    pub(in crate::bus) arguments: Vec<Vec<u8>>,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// Where a connection leads.
struct Target {
    generation: Generation,
    server: ConnectionInfo,
}

/// It is for one thread, which it blocks. The connections are async, so all the calls of one round are under way at once.
pub(in crate::bus) struct ScriptRunner {
    connection: Option<(Connection, Target)>,
    runtime: Runtime,
    source: &'static str,
    hash: Arc<str>,
    publisher: Arc<Publisher>,
    /// They are given only for a cluster, whose client does not take them from an address.
    cluster_certificates: Option<TlsCertificates>,
    database: i64,
    settings: Settings,
}

impl ScriptRunner {
    pub(super) fn new(
        source: &'static str,
        publisher: Arc<Publisher>,
        deployment: &Deployment,
        certificates: &TlsCertificates,
        settings: &Settings,
    ) -> io::Result<Self> {
        let (given, is_cluster) = match deployment {
            Deployment::Standalone(server) => (server, false),
            Deployment::Sentinel(sentinels) => (&sentinels.template, false),
            Deployment::Cluster(seeds) => (&seeds[0], true),
        };
        Ok(Self {
            connection: None,
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            source,
            hash: Script::new(source).get_hash().into(),
            publisher,
            cluster_certificates: is_cluster.then(|| certificates.clone()),
            database: given.redis_settings().db(),
            settings: settings.clone(),
        })
    }

    pub(in crate::bus) fn is_cluster(&self) -> bool {
        self.cluster_certificates.is_some()
    }

    pub(in crate::bus) fn database(&self) -> i64 {
        self.database
    }

    pub(in crate::bus) fn channel(&self) -> &str {
        &self.settings.channel
    }

    /// The broker's own time-out.
    pub(in crate::bus) fn connect_timeout(&self) -> Duration {
        self.settings.timeout
    }

    /// Whether it has a connection, and the primary has not moved since that was opened.
    pub(in crate::bus) fn is_connected(&self) -> bool {
        self.connection.as_ref().zip(self.target()).is_some_and(|((_, then), now)| {
            then.generation == now.generation && then.server.addr() == now.server.addr()
        })
    }

    fn target(&self) -> Option<Target> {
        let generation = self.publisher.generation();
        Some(Target { generation, server: self.publisher.last_primary()?.server })
    }

    /// Opens a new connection. The error holds no password.
    pub(in crate::bus) fn connect(&mut self, timeout: Duration) -> Result<(), String> {
        self.connection = None;
        let began = Instant::now();
        let target = loop {
            match self.target() {
                Some(target) => break target,
                None if began.elapsed() < timeout => std::thread::sleep(LOOK_EVERY),
                None => return Err("the bus has found no primary".to_owned()),
            }
        };
        let left = timeout.saturating_sub(began.elapsed());
        let connection = self.wait(left, &target.server, self.open(&target.server, left))?;
        self.connection = Some((connection, target));
        Ok(())
    }

    async fn open(&self, server: &ConnectionInfo, timeout: Duration) -> RedisResult<Connection> {
        prepare_tls(server);
        let Some(certificates) = &self.cluster_certificates else {
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(None)
                .set_response_timeout(None);
            let client = Client::open(server.clone())?;
            return Ok(Connection::Single(
                client.get_multiplexed_async_connection_with_config(&config).await?,
            ));
        };
        // The client waits for every node, so one that is frozen must be given up in time.
        let mut builder = ClusterClient::builder([server.clone()])
            .retries(0)
            .connection_timeout(timeout / 4)
            .tcp_settings(server.tcp_settings().clone());
        if certificates.root_cert.is_some() || certificates.client_tls.is_some() {
            builder = builder.certs(certificates.clone());
        }
        Ok(Connection::Cluster(builder.build()?.get_async_connection().await?))
    }

    /// Returns each call's reply, in order. After an error any of the calls may have run, and there is no connection.
    pub(in crate::bus) fn run(
        &mut self,
        calls: Vec<ScriptCall>,
        timeout: Duration,
    ) -> Result<Vec<Value>, String> {
        let (connection, target) = self.connection.take().ok_or("there is no connection")?;
        let replies = self.wait(timeout, &target.server, async {
            let mut replies = vec![Value::Nil; calls.len()];
            let mut running = JoinSet::new();
            for (place, call) in calls.into_iter().enumerate() {
                let (connection, source, hash) =
                    (connection.clone(), self.source, Arc::clone(&self.hash));
                running.spawn(async move {
                    let reply = match connection {
                        Connection::Single(single) => call.run(single, source, &hash).await,
                        Connection::Cluster(cluster) => call.run(cluster, source, &hash).await,
                    };
                    (place, reply)
                });
            }
            while let Some(ended) = running.join_next().await {
                let (place, reply) = ended.map_err(io::Error::other)?;
                replies[place] = reply?;
            }
            Ok(replies)
        })?;
        self.connection = Some((connection, target));
        Ok(replies)
    }

    fn wait<T>(
        &self,
        timeout: Duration,
        server: &ConnectionInfo,
        work: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, String> {
        let failure =
            match self.runtime.block_on(async { tokio::time::timeout(timeout, work).await }) {
                Ok(Ok(output)) => return Ok(output),
                Ok(Err(error)) => Failure::of_refusal("run the script", &error, server),
                Err(_) => Failure::new(FailureKind::TimedOut, server, "no answer in time"),
            };
        Err(failure.message)
    }
}

impl ScriptCall {
    /// The crate's own `Script` loads a script on every node of a cluster, which fails while any of them is down.
    async fn run(
        self,
        mut connection: impl ConnectionLike + Send,
        source: &str,
        hash: &str,
    ) -> RedisResult<Value> {
        let command = |name, script| {
            let mut command = redis::cmd(name);
            command.arg(script).arg(self.keys.len()).arg(&self.keys).arg(&self.arguments);
            command
        };
        match command("EVALSHA", hash).query_async(&mut connection).await {
            Err(error) if error.code() == Some("NOSCRIPT") => {
                command("EVAL", source).query_async(&mut connection).await
            }
            reply => reply,
        }
    }
}
