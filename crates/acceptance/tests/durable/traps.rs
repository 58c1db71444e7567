//! Where a server does something else than it seems to say.

use tokio::sync::Barrier;
use txscope::{Error, ErrorKind, Isolation, TxDefinition};
use xtask::fixtures::{Kind, Site, eventually, fails};
use xtask::{Fault, Trigger};

use crate::rig::Driver;
use crate::support::{Halt, Link, Shop, Tuning, each_member};

each_member!(
    a_branch_has_the_level_that_was_asked_for,
    a_branch_cannot_be_ended_from_inside,
    a_deadlock_in_a_branch_is_a_conflict,
    a_branch_that_changed_no_row_is_recovered,
);
each!([postgres, from_pool, sqlx_postgres]
    what_postgres_cannot_prepare_rolls_all_back_and_works_at_home,
    an_ignored_native_error_is_not_prepared,
    a_branch_that_takes_on_a_role_can_be_finished,
    work_that_takes_no_transaction_id_makes_a_writer,
);
each!([mariadb, sqlx_mariadb] branches_plain_transactions_and_recovery_can_follow_each_other);
each!([mysql] mysql_refuses_a_temporary_table_in_a_branch);
each!([mariadb_only("MySQL lets go of a branch at once")]
    a_branch_that_its_connection_keeps_is_left_for_later,
    a_branch_whose_connection_is_closing_is_not_lost,
);
each!([postgres] a_full_table_of_prepared_transactions_is_named);
xtask::on!([postgres, mariadb] a_branch_and_its_decision_outlive_a_crash);

async fn a_branch_has_the_level_that_was_asked_for(driver: Driver) {
    let shop = Shop::new(driver).await;
    let (member, count) =
        (&shop.member.rig, format!("SELECT count(*) FROM {}", shop.member.rig.table));
    for (id, level, seen) in [(1, Isolation::ReadCommitted, 1), (2, Isolation::RepeatableRead, 0)] {
        let new_rows = shop.coordinator.run(TxDefinition::new().isolation(level), async {
            let before = member.numbers(&count).await?[0];
            member.observer().run(&member.insert_sql(-id)).await.unwrap();
            let after = member.numbers(&count).await?[0];
            shop.both(id).await.map(|()| after - before)
        });
        assert_eq!(new_rows.await.unwrap(), seen);
    }
}

async fn a_branch_cannot_be_ended_from_inside(driver: Driver) {
    let shop = Shop::new(driver).await;
    let member = &shop.member.rig;
    let result = shop
        .coordinator
        .transaction(async { shop.both(1).await.and(member.script("COMMIT").await) });
    fails(result.await, ErrorKind::Unsupported);
    if driver.kind().speaks_mysql() {
        member.observer().run("CREATE PROCEDURE quit() COMMIT").await.unwrap();
        let result = shop
            .coordinator
            .transaction(async { shop.both(1).await.and(member.script("CALL quit()").await) });
        assert_eq!(result.await.unwrap_err().vendor_code(), Some(1399));
    }
    shop.holds(&[], &[]).await;
}

async fn a_deadlock_in_a_branch_is_a_conflict(driver: Driver) {
    let (shop, barrier) = (Shop::new(driver).await, Barrier::new(2));
    let member = &shop.member.rig;
    shop.transfer(1).await.and(shop.transfer(2).await).unwrap();
    let touch = async |id| {
        member
            .execute(&format!("UPDATE {} SET value = value + 1 WHERE id = {id}", member.table))
            .await
    };
    let cross = |first: i64| {
        let (shop, barrier, touch) = (&shop, &barrier, &touch);
        shop.coordinator.transaction(async move {
            shop.home.rig.insert(first + 10).await?;
            touch(first).await?;
            barrier.wait().await;
            touch(3 - first).await.map(|()| first + 10)
        })
    };
    let (winner, loser) = match tokio::join!(cross(1), cross(2)) {
        (Ok(winner), loser) | (loser, Ok(winner)) => (winner, loser),
        both => panic!("{both:?}"),
    };
    fails(loser, ErrorKind::Conflict);
    assert_eq!(shop.member.site.count(&format!("{} WHERE value = 1", member.table)).await, 2);
    if driver.kind().speaks_mysql() {
        assert_eq!((shop.member.sent("XA ROLLBACK"), shop.member.sent("KILL")), (1, 0));
    }
    shop.holds(&[1, 2, winner], &[1, 2]).await;
}

/// MariaDB would answer 1402 to its commit, were it not for the marker.
async fn a_branch_that_changed_no_row_is_recovered(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.member.relay().inject(Trigger::request(shop.member.finish()), Fault::Cut);
    let nothing = format!("DELETE FROM {}", shop.member.rig.table);
    let body = async { shop.home.rig.insert(1).await.and(shop.member.rig.execute(&nothing).await) };
    shop.coordinator.transaction(body).await.unwrap();
    assert!(shop.member.relay().fired() && shop.recover().await.is_settled());
    shop.holds(&[1], &[]).await;
}

async fn what_postgres_cannot_prepare_rolls_all_back_and_works_at_home(driver: Driver) {
    let shop = Shop::new(driver).await;
    let statements = [
        "CREATE TEMPORARY TABLE scratch (n int) ON COMMIT DROP",
        "NOTIFY news",
        "DECLARE held CURSOR WITH HOLD FOR SELECT 1",
        "SELECT pg_export_snapshot()",
    ];
    for (id, sql) in (1..).zip(statements) {
        let with = async |link: &Link| {
            shop.coordinator
                .transaction(async { shop.both(id).await.and(link.rig.script(sql).await) })
                .await
        };
        let error = fails(with(&shop.member).await, ErrorKind::Unsupported);
        assert!(error.to_string().contains("home") && error.sqlstate() == Some("0A000"), "{error}");
        with(&shop.home).await.unwrap();
    }
    shop.holds(&[1, 2, 3, 4], &[1, 2, 3, 4]).await;
}

async fn an_ignored_native_error_is_not_prepared(driver: Driver) {
    let shop = Shop::new(driver).await;
    let result = shop.coordinator.transaction(async {
        shop.both(1).await?;
        assert!(shop.member.rig.native("SELECT 1 / 0").await.is_err());
        Ok::<_, Error>(())
    });
    fails(result.await, ErrorKind::UnexpectedRollback);
    shop.holds(&[], &[]).await;
}

/// All on one connection, which its last transaction has left with `autocommit=0`.
async fn branches_plain_transactions_and_recovery_can_follow_each_other(driver: Driver) {
    let shop = Shop::new(driver).await;
    let fixture = xtask::fixtures::Fixture::clone(&shop.member.site);
    let member =
        crate::rig::rig!(at fixture.url.clone(), fixture, driver, 1, .reset_sessions(true));
    let coordinator = crate::support::builder(&shop.home.rig, &member).start().await.unwrap();
    let session = async || {
        member
            .db
            .transaction(member.numbers("SELECT CAST(CONNECTION_ID() AS SIGNED)"))
            .await
            .unwrap()
    };
    let first = session().await;
    for id in [1, 4] {
        member.db.transaction(member.insert(id)).await.unwrap();
        coordinator
            .transaction(async { shop.home.rig.insert(id).await.and(member.insert(id + 1).await) })
            .await
            .unwrap();
        shop.abandon(id + 2, Halt::AfterDecision).await;
        assert_eq!(session().await, first);
        assert_eq!(coordinator.recover().await.unwrap().committed, 1);
    }
    shop.holds(&[1, 3, 4, 6], &[1, 2, 3, 4, 5, 6]).await;
}

async fn mysql_refuses_a_temporary_table_in_a_branch(driver: Driver) {
    let shop = Shop::new(driver).await;
    let body = async {
        shop.both(1).await.and(shop.member.rig.script("CREATE TEMPORARY TABLE t (n int)").await)
    };
    assert_eq!(shop.coordinator.transaction(body).await.unwrap_err().vendor_code(), Some(4091));
    shop.holds(&[], &[]).await;
}

async fn a_branch_that_its_connection_keeps_is_left_for_later(driver: Driver) {
    let shop = Shop::new(driver).await;
    let rival = shop.rival(Tuning::PLAIN).await;
    shop.member.relay().inject(Trigger::request("XA COMMIT"), Fault::Stall);
    let (told, report) = tokio::join!(shop.transfer(1), async {
        shop.member.until_struck().await;
        let report = rival.recover().await;
        shop.member.relay().resume();
        report
    });
    told.unwrap();
    assert_eq!(
        (report.in_doubt[0].reason.kind(), rival.member.sent("XA COMMIT")),
        (ErrorKind::Busy, 0)
    );
    assert!(report.mixed.is_empty());
    shop.holds(&[1], &[1]).await;
}

/// The owner comes back on another connection at once, while the server is still closing its first.
async fn a_branch_whose_connection_is_closing_is_not_lost(driver: Driver) {
    let (shop, ids) = (Shop::new(driver).await, crate::common::seeds(25));
    let ids = Vec::from_iter(ids.map(|id| id as i64));
    for id in &ids {
        shop.member.relay().inject(Trigger::request("XA COMMIT"), Fault::Cut);
        shop.transfer(*id).await.unwrap();
    }
    assert!(shop.recover().await.is_settled());
    shop.holds(&ids, &ids).await;
}

async fn a_full_table_of_prepared_transactions_is_named(driver: Driver) {
    let server = Site::builder(xtask::Engine::Postgres)
        .setting("max_prepared_transactions", 1)
        .start()
        .unwrap();
    let member = Link::to(Site::on(&server).await, driver, Tuning::PLAIN).await;
    let shop = Shop::over(Link::new(driver, Tuning::PLAIN).await, member).await;
    server.sql("BEGIN; PREPARE TRANSACTION 'other'").unwrap();
    let error = shop.transfer(1).await.unwrap_err();
    assert!(error.to_string().contains("max_prepared_transactions"), "{error}");
    shop.holds(&[], &[]).await;
}

/// The home would not wait for its disk by itself, and the member has a binary log. MariaDB may list a
/// branch again that was rolled back just before the crash.
async fn a_branch_and_its_decision_outlive_a_crash(kind: Kind) {
    let lazy =
        Site::builder(xtask::Engine::Postgres).durable().setting("synchronous_commit", "off");
    let home = lazy.setting("wal_writer_delay", "10s").start().unwrap();
    let member = Site::builder(kind.engine()).durable().primary().start().unwrap();
    let driver = if kind == Kind::Postgres { Driver::Postgres } else { Driver::MariaDb };
    let (at_home, on_member) = (Site::on(&home).await, Site::on(&member).await);
    let link = |site, driver| Link::to(site, driver, Tuning::PLAIN);
    let shop =
        Shop::over(link(at_home, Driver::Postgres).await, link(on_member, driver).await).await;
    shop.abandon(1, Halt::BeforeDecision).await;
    assert_eq!(shop.recover().await.rolled_back, 1);
    shop.abandon(2, Halt::AfterDecision).await;
    for server in [&home, &member] {
        server.kill().and_then(|()| server.restart()).unwrap();
    }
    let (at_home, on_member) =
        (shop.home.site.reconnected().await, shop.member.site.reconnected().await);
    assert_eq!(at_home.stored().await, [2]);
    eventually("recovery", async || shop.recover().await.is_settled()).await;
    assert_eq!((on_member.stored().await, on_member.prepared().await), (vec![2], vec![]));
}

/// Only a superuser or the role that has prepared a branch may finish it.
async fn a_branch_that_takes_on_a_role_can_be_finished(driver: Driver) {
    let (home, site) = (Link::new(driver, Tuning::PLAIN).await, Site::new(Kind::Postgres).await);
    let user = &site.table;
    let roles = format!(
        "CREATE ROLE {user}_tenant; CREATE USER {user} IN ROLE {user}_tenant; \
         GRANT ALL ON ALL TABLES IN SCHEMA public TO {user}; GRANT INSERT ON {user} TO {user}_tenant"
    );
    site.observer.run(&roles).await.unwrap();
    let url = site.url.replace("txscope:throwaway-secret", user);
    let member = crate::support::connect(&site, driver, &url, Tuning::PLAIN).await;
    let coordinator = crate::support::builder(&home.rig, &member).start().await.unwrap();
    let result = coordinator.transaction(async {
        member.script(&format!("SET LOCAL ROLE {user}_tenant")).await?;
        home.rig.insert(1).await.and(member.insert(1).await)
    });
    result.await.unwrap();
    assert_eq!((site.stored().await, site.prepared().await), (vec![1], vec![]));
}

/// Taken for a reader, it would commit after the decision, when a failure could change nothing.
async fn work_that_takes_no_transaction_id_makes_a_writer(driver: Driver) {
    let shop = Shop::new(driver).await;
    let Link { site, rig, .. } = &shop.member;
    let (port, name) =
        (Site::server(xtask::Engine::Postgres).port(), site.url.rsplit('/').next().unwrap());
    let foreign = format!(
        "CREATE EXTENSION postgres_fdw; CREATE SERVER far FOREIGN DATA WRAPPER postgres_fdw \
         OPTIONS (host '127.0.0.1', port '{port}', dbname '{name}'); CREATE USER MAPPING FOR \
         txscope SERVER far OPTIONS (user 'txscope'); CREATE FOREIGN TABLE far (id bigint) SERVER far OPTIONS (table_name '{}')",
        site.table
    );
    site.observer.run(&foreign).await.unwrap();
    for sql in [
        "NOTIFY news",
        "SELECT pg_notify('news', '')",
        "WITH w AS (INSERT INTO far VALUES (1)) SELECT 1",
    ] {
        let body = async { shop.home.rig.insert(1).await.and(rig.script(sql).await) };
        fails(shop.coordinator.transaction(body).await, ErrorKind::Unsupported);
    }
    shop.holds(&[], &[]).await;
}
