//! A coordinator's member behind a pooler, on a replica, and through a failover.

use std::time::Duration;

use txscope::durable::Coordinator;
use txscope::{Error, ErrorKind};
use xtask::cluster::{PgBouncer, Replica};
use xtask::fixtures::{Db, Kind, NEVER, Site, connect, eventually, fails, on};
use xtask::{Engine, Fault, Relay, Trigger};

on!([postgres] behind_pgbouncer, a_failover_that_goes_back_in_time_is_cured_or_reported);
on!([postgres, mariadb] a_replica_is_refused);

async fn start(home: &Site, member: &Db) -> Result<Coordinator, Error> {
    Coordinator::builder("shop", &home.db)
        .member("billing", member)
        .recovery_interval(NEVER)
        .start()
        .await
}

async fn behind_pgbouncer(kind: Kind) {
    let server = Site::builder(Engine::Postgres).start().unwrap();
    let (home, site) = (Site::new(Kind::Sqlite).await, Site::on(&server).await);
    let pooler = PgBouncer::start(&server, 3).unwrap();
    let relay = Relay::start(Engine::Postgres, &pooler.url()).unwrap();
    let member = connect!(kind, relay.url() + "?pgbouncer=true", .reset_sessions(true)).unwrap();
    let shop = start(&home, &member).await.unwrap();
    for id in [1, 2] {
        shop.transaction(async { home.insert(id).await.and(member.insert(&site.table, id).await) })
            .await
            .unwrap();
        relay.inject(Trigger::request("COMMIT PREPARED"), Fault::Cut);
    }
    assert!(shop.recover().await.unwrap().is_settled());
    assert_eq!([home.stored().await, site.stored().await], [[1, 2]; 2]);
}

async fn a_replica_is_refused(kind: Kind) {
    let primary = Site::builder(kind.engine()).primary().start().unwrap();
    let (home, _) = (Site::new(Kind::Sqlite).await, Site::on(&primary).await);
    let replica = Replica::start(&primary).unwrap();
    let refusal =
        fails(start(&home, &connect!(kind, replica.url()).unwrap()).await, ErrorKind::Connection);
    assert!(refusal.to_string().contains("replica"), "{refusal}");
    let home = connect!(kind, replica.url()).unwrap();
    let refusal = Coordinator::builder("shop", &home).start().await.unwrap_err();
    assert!(refusal.to_string().contains("read-only"), "{refusal}");
}

/// The standby has the first transfer as prepared, and nothing of the second.
async fn a_failover_that_goes_back_in_time_is_cured_or_reported(kind: Kind) {
    let primary = Site::builder(Engine::Postgres).primary().start().unwrap();
    let (home, site) = (Site::new(Kind::Sqlite).await, Site::on(&primary).await);
    let (standby, relay) =
        (Replica::start(&primary).unwrap(), Relay::start(Engine::Postgres, &site.url).unwrap());
    let member = connect!(kind, relay.url(), .cleanup_timeout(Duration::from_secs(60))).unwrap();
    let shop = start(&home, &member).await.unwrap();
    let transfer = async |id| {
        shop.transaction(async { home.insert(id).await.and(member.insert(&site.table, id).await) })
            .await
    };

    relay.inject(Trigger::request("COMMIT PREPARED"), Fault::Stall);
    let (first, ()) = tokio::join!(transfer(1), async {
        eventually("the decision", async || relay.fired()).await;
        standby.catch_up(&primary).and_then(|()| standby.stop()).unwrap();
        relay.resume();
    });
    first.unwrap();
    assert!(shop.recover().await.unwrap().is_settled());
    transfer(2).await.unwrap();
    primary.kill().and_then(|()| standby.restart()).and_then(|()| standby.promote()).unwrap();
    relay.redirect(standby.port());

    let report = shop.recover().await.unwrap();
    assert_eq!((report.committed, report.mixed.len()), (1, 1), "{report:?}");
    assert_eq!(standby.sql(&format!("SELECT id FROM {}", site.table)).unwrap(), "1");
}
