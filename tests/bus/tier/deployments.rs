//! Each way of running Redis.

use secondhand::bus::{RedisBroker, SharedTier};

use super::{Database, Node, connected, patient, tagged_rows};
use crate::PATIENCE;
use crate::deployments::{cluster_of, primary_and_replica, sentinels_of};
use crate::server::{Server, TlsIdentity};
use crate::support::eventually;

/// Two nodes share values, and each kind of invalidation takes effect. A failover may clear the tier a few more times.
fn works([first, second]: &[Node; 2], database: &Database) {
    let keys = Vec::from_iter(0..200);
    let all_have = |value| {
        [first, second].iter().all(|node| {
            let answers = node.rows.get_many(&keys);
            node.flush();
            answers.into_iter().all(|answer| answer.unwrap().into_value() == Some(value))
        })
    };
    let cache = first.rows.cache();
    let changes: [&dyn Fn(); 3] =
        [&|| cache.clear(), &|| (0..10).for_each(|tag| _ = cache.invalidate_tag(tag)), &|| {
            keys.iter().for_each(|key| _ = cache.invalidate(key))
        }];
    for (value, change) in (1..).zip(changes) {
        database.set(value);
        change();
        eventually("both have the new rows", || all_have(value));
        eventually("both get them from the tier", || {
            let loads = database.loads();
            let _ = [first, second].map(|node| node.rows.cache().local().clear());
            all_have(value) && database.loads() == loads
        });
    }
}

fn pair(database: &Database, tier: impl Fn() -> SharedTier) -> [Node; 2] {
    [(); 2].map(|()| database.node_on(tier(), tagged_rows()))
}

#[test]
fn a_replicas_address_and_a_numbered_database() {
    let ((primary, replica), database) = (primary_and_replica(), Database::default());
    let open = || RedisBroker::open(&format!("{}/3", replica.url())).unwrap();
    works(&pair(&database, || connected(patient(), open())), &database);
    assert!(primary.cli(&["INFO", "keyspace"]).contains("db3:"));
}

#[test]
fn sentinels_and_a_killed_primary() {
    let ((mut primary, _replica), database) = (primary_and_replica(), Database::default());
    let sentinels = sentinels_of(&primary);
    let open = || RedisBroker::open_sentinel(sentinels.iter().map(Server::url), "Main").unwrap();
    let nodes = pair(&database, || connected(SharedTier::builder(), open()));
    works(&nodes, &database);
    primary.kill();
    works(&nodes, &database);
}

#[test]
fn a_cluster_spreads_the_keys_and_survives_a_frozen_primary() {
    let (servers, database) = (cluster_of::<4>(), Database::default());
    let open = || RedisBroker::open_cluster([servers[1].url()]).unwrap();
    let nodes = pair(&database, || connected(SharedTier::builder(), open()));
    works(&nodes, &database);
    assert!(
        servers[..3].iter().all(|server| server.cli(&["KEYS", "*rows/*"]).lines().count() > 10)
    );
    servers[0].signal("STOP");
    works(&nodes, &database);
}

#[test]
fn tls_with_a_client_certificate_on_one_server_and_on_a_cluster() {
    let (identity, database) = (TlsIdentity::new(), Database::default());
    let with_certificates = |broker: RedisBroker| {
        let broker = broker.root_certificates(identity.certificate()).unwrap().timeout(PATIENCE);
        connected(
            patient(),
            broker.client_certificate(identity.certificate(), identity.key()).unwrap(),
        )
    };
    let url = |server: &Server| format!("rediss://127.0.0.1:{}", server.port);
    let single = identity.server(&[]);
    works(
        &pair(&database, || with_certificates(RedisBroker::open(&url(&single)).unwrap())),
        &database,
    );

    let settings = "--cluster-enabled yes --cluster-port {other_port} --tls-cluster yes --cluster-announce-ip 127.0.0.1";
    let node = identity.server(&Vec::from_iter(settings.split(' ')));
    let certificates = redis::TlsCertificates {
        client_tls: Some(redis::ClientTlsConfig {
            client_cert: identity.certificate().into(),
            client_key: identity.key().into(),
        }),
        root_cert: Some(identity.certificate().into()),
    };
    let mut admin = redis::Client::build_with_tls(url(&node), certificates).unwrap();
    redis::cmd("CLUSTER").arg("ADDSLOTSRANGE").arg(0).arg(16_383).exec(&mut admin).unwrap();
    works(
        &pair(&database, || with_certificates(RedisBroker::open_cluster([url(&node)]).unwrap())),
        &database,
    );
}

#[test]
fn on_a_cluster_a_round_has_only_as_many_tags_as_its_partitions_can_take() {
    let (servers, database) = (cluster_of::<3>(), Database::default());
    let broker = RedisBroker::open_cluster([servers[0].url()]).unwrap().timeout(PATIENCE);
    let node = database.node_on(connected(patient(), broker), tagged_rows());
    (0..400).for_each(|tag| _ = node.rows.cache().invalidate_tag(tag));
    node.flush();
    assert!(node.tier.stats().round_trips >= 400 * 64 / 512);
}
