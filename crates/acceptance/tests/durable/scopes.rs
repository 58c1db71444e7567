//! Scopes, savepoints, timeouts and hooks across databases.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::Body;
use axum::http::{Request, StatusCode};
use axum::routing::get;
use tokio::sync::Barrier;
use tower::ServiceExt;
use txscope::durable::Coordinator;
use txscope::tower::TransactionLayer;
use txscope::{
    Error, ErrorKind, Outcome, Propagation, ReadYourWrites, RetryPolicy, TxDefinition,
    transactional,
};
use xtask::fixtures::{
    Kind, NESTED, NEVER, OK, Site, connect, declined, drop_at, fails, is_declined,
};
use xtask::{Fault, Trigger};

use crate::rig::{Driver, Notes};
use crate::support::{Link, Shop, Tuning, each_member};

each_member!(
    both_commit_or_neither,
    a_members_own_scopes_join,
    a_savepoint_spans_the_databases,
    an_unused_database_hears_nothing_and_a_sole_writer_is_not_prepared,
    a_query_that_writes_makes_a_writer,
    members_prepare_side_by_side,
    a_deadlock_across_servers_ends_at_the_timeout,
    a_dead_connection_is_replaced_for_one_member_alone,
);
each!([postgres, mariadb]
    a_dropped_statement_costs_only_its_savepoint,
    a_members_transaction_cannot_be_taken_over,
    the_attribute_the_layer_and_hooks_work,
    a_test_can_roll_all_back,
    full_pools_that_wait_for_each_other_go_on,
);
each!([postgres]
    sqlite_can_be_the_home,
    all_of_it_can_be_spawned_and_a_closed_member_is_refused,
    each_databases_begin_hooks_run,
    a_failure_at_prepare_is_retried,
    a_client_reads_its_writes_to_a_member,
);

const NEW: TxDefinition = TxDefinition::new().propagation(Propagation::RequiresNew);

async fn both_commit_or_neither(driver: Driver) {
    let shop = Shop::new(driver).await;
    shop.transfer(1).await.unwrap();
    assert_eq!(
        (shop.member.sent(shop.member.prepare()), shop.home.sent(shop.home.prepare())),
        (1, 0)
    );
    let failing = async { shop.both(2).await.and(Err::<(), _>(declined())) };
    assert!(is_declined(&shop.coordinator.transaction(failing).await));
    let duplicate = async { shop.home.rig.insert(3).await.and(shop.member.rig.insert(1).await) };
    assert!(shop.coordinator.transaction(duplicate).await.unwrap_err().is_unique_violation());
    shop.holds(&[1], &[1]).await;
}

async fn a_members_own_scopes_join(driver: Driver) {
    let shop = Shop::new(driver).await;
    let (home, member) = (&shop.home.rig, &shop.member.rig);
    let result = shop.coordinator.transaction(async {
        member.db.transaction(shop.both(1)).await?;
        assert!(
            member
                .db
                .run(Propagation::Mandatory.into(), async {
                    Ok::<_, Error>(!home.status().is_new())
                })
                .await?
        );
        member.db.run(NEW, shop.both(2)).await?;
        home.db.run(Propagation::NotSupported.into(), shop.both(3)).await?;
        assert!(is_declined(&member.db.transaction(async { Err::<(), _>(declined()) }).await));
        OK
    });
    fails(result.await, ErrorKind::UnexpectedRollback);
    shop.holds(&[2, 3], &[2, 3]).await;
}

async fn a_savepoint_spans_the_databases(driver: Driver) {
    let shop = Shop::new(driver).await;
    let undone = async |id| {
        let inner = shop.coordinator.run(NESTED, shop.both(id));
        let outer =
            shop.member.rig.db.run(NESTED, async { inner.await.and(Err::<(), _>(declined())) });
        assert!(is_declined(&outer.await));
    };
    let result = shop.coordinator.transaction(async {
        // Both begin under the savepoint.
        undone(1).await;
        shop.coordinator.run(NESTED, shop.both(2)).await?;
        let duplicate =
            async { shop.home.rig.insert(3).await.and(shop.member.rig.insert(2).await) };
        assert!(shop.coordinator.run(NESTED, duplicate).await.is_err());
        shop.coordinator.run(NESTED, shop.home.rig.insert(4)).await?;
        undone(5).await;
        OK
    });
    result.await.unwrap();
    shop.holds(&[2, 4], &[2]).await;
}

async fn an_unused_database_hears_nothing_and_a_sole_writer_is_not_prepared(driver: Driver) {
    let shop = Shop::new(driver).await;
    let read = async |link: &Link| {
        link.rig.numbers(&format!("SELECT count(*) FROM {}", link.rig.table)).await
    };
    for (writer, other) in [(&shop.home, &shop.member), (&shop.member, &shop.home)] {
        other.until_quiet().await;
        shop.reset();
        shop.coordinator.transaction(writer.rig.insert(1)).await.unwrap();
        assert_eq!(other.relay().transcript().iter().filter(|it| !it.text.is_empty()).count(), 0);
        shop.coordinator
            .transaction(async { read(other).await.and(writer.rig.insert(2).await) })
            .await
            .unwrap();
        let read_only = TxDefinition::new().read_only(true);
        shop.coordinator
            .run(read_only, async { read(writer).await.and(read(other).await) })
            .await
            .unwrap();
        assert_eq!(shop.member.sent(shop.member.prepare()), 0);
    }
    assert_eq!(shop.home.site.count("txscope_outcome").await, 0);
    shop.holds(&[1, 2], &[1, 2]).await;
}

async fn a_query_that_writes_makes_a_writer(driver: Driver) {
    let shop = Shop::new(driver).await;
    let (member, insert) = (&shop.member, shop.member.rig.insert_sql(7));
    let function = driver.kind().pick(
        format!("CREATE FUNCTION f() RETURNS bigint LANGUAGE sql AS '{insert} RETURNING id'"),
        format!("CREATE FUNCTION f() RETURNS bigint DETERMINISTIC BEGIN {insert}; RETURN 7; END"),
    );
    member.site.observer.run(&function).await.unwrap();
    member.site.observer.run("CREATE VIEW harmless AS SELECT f() AS n").await.unwrap();
    let body = async {
        shop.home.rig.insert(7).await.and(member.rig.numbers("SELECT n FROM harmless").await)
    };
    shop.coordinator.transaction(body).await.unwrap();
    assert_eq!(member.sent(member.prepare()), 1);
    shop.holds(&[7], &[7]).await;
}

/// The home is not used, so it is taken only for the decision.
async fn members_prepare_side_by_side(driver: Driver) {
    let Shop { home, member: first, .. } = Shop::new(driver).await;
    let second = Link::new(driver, Tuning::PLAIN).await;
    let builder = crate::support::builder(&home.rig, &first.rig).member("stock", &second.rig.db);
    let coordinator = builder.start().await.unwrap();
    for link in [&first, &second] {
        link.relay().inject(Trigger::request(link.prepare()), Fault::Stall);
    }
    let body = async { first.rig.insert(1).await.and(second.rig.insert(1).await) };
    let (result, ()) = tokio::join!(coordinator.transaction(body), async {
        first.until_struck().await;
        second.until_struck().await;
        first.relay().resume();
        second.relay().resume();
    });
    result.unwrap();
    assert_eq!([first.site.stored().await, second.site.stored().await], [[1], [1]]);
    assert_eq!(home.site.count("txscope_outcome").await, 1);
}

async fn a_deadlock_across_servers_ends_at_the_timeout(driver: Driver) {
    let (shop, barrier) = (Shop::new(driver).await, Barrier::new(2));
    let cross = async |first: &Link, second: &Link| {
        assert!(shop.coordinator.status().unwrap().time_left().is_some());
        first.rig.insert(1).await?;
        barrier.wait().await;
        second.rig.insert(1).await
    };
    let brief = TxDefinition::new().timeout(Duration::from_secs(2));
    let (loser, winner) = tokio::join!(
        shop.coordinator.run(brief, cross(&shop.home, &shop.member)),
        shop.coordinator.transaction(cross(&shop.member, &shop.home)),
    );
    fails(loser, ErrorKind::Timeout);
    winner.unwrap();
    shop.holds(&[1], &[1]).await;
}

async fn a_dead_connection_is_replaced_for_one_member_alone(driver: Driver) {
    let shop = Shop::new(driver).await;
    let body = async {
        shop.home.rig.insert(1).await?;
        shop.member.relay().cut_all();
        shop.member.rig.insert(1).await
    };
    shop.coordinator.transaction(body).await.unwrap();
    shop.holds(&[1], &[1]).await;
}

async fn a_dropped_statement_costs_only_its_savepoint(driver: Driver) {
    let site = Site::new(driver.kind()).await;
    let member = crate::support::connect(&site, driver, &site.url, Tuning::PLAIN).await;
    let home = Link::new(Driver::Postgres, Tuning::PLAIN).await;
    let coordinator = crate::support::builder(&home.rig, &member).start().await.unwrap();
    let result = coordinator.transaction(async {
        member.insert(1).await?;
        let slow = async { home.rig.insert(2).await.and(member.slow_read().await) };
        drop_at(member.until_running(), coordinator.run(NESTED, slow)).await;
        home.rig.insert(1).await
    });
    result.await.unwrap();
    assert_eq!([home.site.stored().await, site.stored().await], [[1], [1]]);
}

async fn a_members_transaction_cannot_be_taken_over(driver: Driver) {
    let shop = Shop::new(driver).await;
    for (id, link) in [(1, &shop.home), (2, &shop.member)] {
        let result = link.rig.db.transaction(async {
            link.rig.insert(9).await?;
            let refusal = fails(shop.transfer(5).await, ErrorKind::Incompatible);
            assert!(refusal.to_string().contains("RequiresNew"), "{refusal}");
            shop.coordinator.run(NEW, shop.both(id)).await.and(Err::<(), _>(declined()))
        });
        assert!(is_declined(&result.await));
    }
    shop.holds(&[1, 2], &[1, 2]).await;
}

#[transactional(on = shop.coordinator)]
async fn pay(shop: &Shop, id: i64, seen: &Notes<Outcome>) -> Result<(), Error> {
    let (seen, site) = (seen.clone(), shop.member.site.clone());
    shop.member.rig.status().after_completion(async move |outcome| {
        assert_eq!(site.stored().await.contains(&id), outcome == Outcome::Committed);
        seen.note(outcome).await;
    });
    shop.both(id).await
}

async fn the_attribute_the_layer_and_hooks_work(driver: Driver) {
    let (shop, seen) = (std::sync::Arc::new(Shop::new(driver).await), Notes::new());
    pay(&shop, 1, &seen).await.unwrap();
    for (id, status) in [(2, StatusCode::OK), (3, StatusCode::BAD_GATEWAY)] {
        let layer = TransactionLayer::new(&shop.coordinator);
        let (shop, seen) = (shop.clone(), seen.clone());
        let handler =
            get(move || async move { pay(&shop, id, &seen).await.map(|()| status).unwrap() });
        let app = axum::Router::new().route("/", handler).layer(layer);
        assert_eq!(app.oneshot(Request::new(Body::empty())).await.unwrap().status(), status);
    }
    assert_eq!(seen.take(), [Outcome::Committed, Outcome::Committed, Outcome::RolledBack]);
    shop.holds(&[1, 2], &[1, 2]).await;
}

async fn a_test_can_roll_all_back(driver: Driver) {
    let shop = Shop::new(driver).await;
    let test = async {
        shop.transfer(1).await?;
        shop.member.rig.insert(2).await?;
        shop.member.rig.numbers(&format!("SELECT count(*) FROM {}", shop.member.rig.table)).await
    };
    assert_eq!(txscope::test::rolled_back(&shop.coordinator, test).await.unwrap().unwrap(), [2]);
    // Around one member alone, the other's work would stay.
    let escape = txscope::test::rolled_back(&shop.home.rig.db, shop.transfer(3));
    fails(escape.await.unwrap(), ErrorKind::Incompatible);
    shop.holds(&[], &[]).await;
}

async fn sqlite_can_be_the_home(driver: Driver) {
    let shop = Shop::of(Driver::Sqlite, driver).await;
    shop.transfer(1).await.unwrap();
    let result = shop.coordinator.transaction(async {
        shop.member.rig.insert(2).await?;
        // The suspended transaction does not have SQLite's one writer.
        shop.coordinator.run(NEW, shop.both(3)).await?;
        shop.home.rig.numbers("SELECT 1").await
    });
    result.await.unwrap();
    assert_eq!(shop.member.sent(shop.member.prepare()), 2);
    shop.holds(&[1, 3], &[1, 2, 3]).await;
}

async fn each_databases_begin_hooks_run(_: Driver) {
    let (home, member) = (Site::new(Kind::Sqlite).await, Site::new(Kind::Postgres).await);
    let tenant = txscope::postgres::Postgres::builder(&member.url)
        .on_begin(async |db| db.batch_execute("SET LOCAL app.tenant = '7'").await);
    let tenant = tenant.connect().await.unwrap();
    let coordinator =
        Coordinator::builder("shop", &home.db).member("billing", &tenant).start().await.unwrap();
    let insert =
        format!("INSERT INTO {} VALUES (current_setting('app.tenant')::bigint)", member.table);
    coordinator
        .transaction(async { home.insert(7).await.and(tenant.execute(&insert, &[]).await) })
        .await
        .unwrap();
    assert_eq!([home.stored().await, member.stored().await], [[7], [7]]);
}

/// A deferred trigger raises a serialization failure, the first time only.
async fn a_failure_at_prepare_is_retried(driver: Driver) {
    let (shop, runs) = (Shop::new(driver).await, AtomicUsize::new(0));
    let trigger = format!(
        "CREATE SEQUENCE tries; CREATE FUNCTION balk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
         IF nextval('tries') = 1 THEN RAISE serialization_failure; END IF; RETURN NULL; END $$; \
         CREATE CONSTRAINT TRIGGER balk AFTER INSERT ON {} INITIALLY DEFERRED FOR EACH ROW \
         EXECUTE FUNCTION balk()",
        shop.member.rig.table
    );
    shop.member.site.observer.run(&trigger).await.unwrap();
    let body = || {
        runs.fetch_add(1, SeqCst);
        shop.both(1)
    };
    shop.coordinator.retry(TxDefinition::new(), RetryPolicy::new(), body).await.unwrap();
    assert_eq!((runs.into_inner(), shop.home.site.count("txscope_outcome").await), (2, 1));
    shop.holds(&[1], &[1]).await;
}

async fn a_client_reads_its_writes_to_a_member(driver: Driver) {
    let (home, member) = (Site::new(Kind::Sqlite).await, Site::new(driver.kind()).await);
    let db = connect!(member.kind, &member.url).unwrap();
    let builder = Coordinator::builder("shop", &home.db).member("billing", &db);
    let (coordinator, client) =
        (builder.recovery_interval(NEVER).start().await.unwrap(), ReadYourWrites::new(&db));
    let body = async { home.insert(1).await.and(db.insert(&member.table, 1).await) };
    client.scope(coordinator.transaction(body)).await.unwrap();
    assert_eq!(client.token().as_deref(), Some("primary"));
}

async fn full_pools_that_wait_for_each_other_go_on(driver: Driver) {
    let (shop, barrier) = (Shop::new(driver).await, Barrier::new(12));
    let cross = async |id: i64| {
        let links = [&shop.home, &shop.member];
        links[id as usize % 2].rig.insert(id).await?;
        barrier.wait().await;
        links[1 - id as usize % 2].rig.insert(id).await
    };
    futures::future::try_join_all((0..12).map(|id| shop.coordinator.transaction(cross(id))))
        .await
        .unwrap();
    let all = Vec::from_iter(0..12);
    shop.holds(&all, &all).await;
}

async fn all_of_it_can_be_spawned_and_a_closed_member_is_refused(driver: Driver) {
    let (home, member) = (Site::empty(Kind::Sqlite).await, Site::new(driver.kind()).await);
    let (observed, sites) = ((home.clone(), member.clone()), (home, member));
    let task = tokio::spawn(async move {
        let (home, member) = &sites;
        txscope::durable::install(&home.db).await?;
        let shop =
            Coordinator::builder("shop", &home.db).member("billing", &member.db).start().await?;
        let both = |id| async move { home.insert(id).await.and(member.insert(id).await) };
        txscope::durable::once(&shop, "key", both(1)).await?;
        assert!(shop.recover().await?.is_settled());
        member.db.close().await?;
        fails(shop.transaction(both(2)).await, ErrorKind::Connection);
        shop.close().await
    });
    task.await.unwrap().unwrap();
    assert_eq!([observed.0.stored().await, observed.1.stored().await], [[1], [1]]);
}
