//! Postgres behind a pooler in transaction mode.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::SinkExt;
use futures::future::try_join_all;
use tokio::task::JoinSet;
use txscope::postgres::Postgres;
use txscope::test::conformance;
use txscope::{Error, ErrorKind, Isolation, TxDefinition};
use xtask::cluster::PgBouncer;
use xtask::fixtures::{Db, Fixture, Kind, bounded, connect, eventually, fails};
use xtask::{Engine, Server};

const KIND: Kind = Kind::Postgres;
/// What the suite needs at once, and one more.
const SERVER_CONNECTIONS: usize = 5;

struct Pooled {
    pooler: PgBouncer,
    server: Server,
    /// Its second connection goes straight to the server.
    fixture: Fixture,
}

impl Pooled {
    async fn start() -> Self {
        Self::behind(PgBouncer::start).await
    }

    async fn behind(pooler: fn(&Server, usize) -> anyhow::Result<PgBouncer>) -> Self {
        let server = Server::start(Engine::Postgres).unwrap();
        let pooler = pooler(&server, SERVER_CONNECTIONS).unwrap();
        let pooled = Self { fixture: Fixture::at(KIND, &server.url()).await, pooler, server };
        // Has the pooler open all its connections, which it then hands out in turn.
        let (db, mut open) = (pooled.connect().await, Vec::new());
        for _ in 0..SERVER_CONNECTIONS {
            let tx = db.begin(TxDefinition::new()).await.unwrap();
            tx.scope(db.execute("SELECT 1", &[])).await.unwrap();
            open.push(tx);
        }
        try_join_all(open.into_iter().map(|tx| tx.commit())).await.unwrap();
        pooled
    }

    async fn connect(&self) -> Postgres {
        Postgres::connect(format!("{}?pgbouncer=true", self.pooler.url())).await.unwrap()
    }
}

/// A client with a connection of its own, which checks that each answer is to its own question.
async fn neighbour(db: Postgres, number: i64, is_done: Arc<AtomicBool>) {
    let sql = format!("SELECT $1::bigint + {number}, current_setting('transaction_read_only')");
    let mut pace = tokio::time::interval(Duration::from_millis(50));
    pace.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    for turn in (0_i64..).take_while(|_| !is_done.load(Relaxed)) {
        pace.tick().await;
        let (ask, read_only) = (async || db.query_one(&sql, &[&turn]).await, turn % 2 == 0);
        let definition = TxDefinition::new().read_only(true);
        let row = if read_only { db.run(definition, ask()).await } else { ask().await }.unwrap();
        assert_eq!((row.get(0), row.get::<_, &str>(1) == "on"), (turn + number, read_only));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_suite_passes_with_more_clients_than_server_connections() {
    // The older PgBouncer keeps none, so the two runs of the tests cover both kinds.
    let pooled = Pooled::behind(PgBouncer::start_keeping_statements).await;
    let (is_done, mut neighbours) = (Arc::<AtomicBool>::default(), JoinSet::new());
    for number in 0..12 {
        neighbours.spawn(neighbour(pooled.connect().await, number, Arc::clone(&is_done)));
    }
    let fixture = pooled.fixture.with(Db::Postgres(pooled.connect().await));
    let report = conformance::run(&fixture).await.unwrap();
    assert_eq!((report.as_recorded, report.unsupported), (1996, 0));
    is_done.store(true, Relaxed);
    neighbours.join_all().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn many_clients_leave_nothing_in_the_servers_sessions() {
    let pooled = Pooled::start().await;
    // tokio-postgres looks such a type up with named statements of its own.
    pooled.server.sql("CREATE TYPE mood AS ENUM ('calm')").unwrap();
    let (table, mut clients) = (&pooled.fixture.table, Vec::new());
    for id in 0..12 {
        clients.push((pooled.connect().await, id));
    }
    let client = async |(db, id): (Postgres, i64)| {
        db.query("SELECT ARRAY['calm'::mood]", &[]).await?;
        let native = db.connection().await?;
        let prepared = native.prepare("SELECT $1::bigint").await.unwrap();
        for _ in 0..3 {
            assert_eq!(native.query_one(&prepared, &[&id]).await.unwrap().get::<_, i64>(0), id);
        }
        drop((prepared, native));
        let definition = TxDefinition::new().isolation(Isolation::RepeatableRead);
        db.run(definition, Db::Postgres(db.clone()).insert(table, id)).await
    };
    try_join_all(clients.into_iter().map(client)).await.unwrap();
    assert_eq!(pooled.fixture.stored().await, Vec::from_iter(0..12));

    let db = Db::Postgres(pooled.connect().await);
    let left = "SELECT (SELECT count(*) FROM pg_prepared_statements) + count(*) FROM pg_settings \
                WHERE source = 'session' AND name NOT IN ('client_encoding', 'application_name')";
    for _ in 0..SERVER_CONNECTIONS {
        assert_eq!(db.numbers(left).await.unwrap(), [0]);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dropped_statement_is_cancelled_through_the_pooler() {
    let pooled = Pooled::start().await;
    let fixture = pooled.fixture.with(Db::Postgres(pooled.connect().await));
    let sleeping = async |count| {
        let sql = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        let holds = async || fixture.observer.numbers(sql).await.unwrap() == [count];
        eventually("so many statements sleep", holds).await;
    };
    let slow = fixture.db.transaction(async {
        fixture.insert(1).await?;
        fixture.db.execute(fixture.db.slow_sql()).await
    });
    tokio::select! {
        result = slow => panic!("the statement ended: {result:?}"),
        () = sleeping(1) => {}
    }
    sleeping(0).await;
    fixture.db.transaction(fixture.insert(1)).await.unwrap();
    assert_eq!(fixture.stored().await, [1]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn without_the_setting_the_error_names_it() {
    let pooled = Pooled::start().await;
    let fixture = pooled.fixture.with(connect!(KIND, pooled.pooler.url()).unwrap());
    let (mut stored, mut errors) = (Vec::new(), Vec::<Error>::new());
    for id in 0..8 {
        let insert = fixture.insert(id);
        match if id < 4 { fixture.db.transaction(insert).await } else { insert.await } {
            Ok(()) => stored.push(id),
            Err(error) => errors.push(error),
        }
    }
    assert!(!errors.is_empty());
    for error in errors {
        assert!(error.to_string().contains("`pgbouncer=true`"), "{error}");
    }
    assert_eq!(fixture.stored().await, stored);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_copy_that_fails_gives_no_neighbour_a_wrong_answer() {
    let server = Server::start(Engine::Postgres).unwrap();
    // One server connection, which every client therefore shares.
    let pooler = PgBouncer::start(&server, 1).unwrap();
    let fixture = Fixture::at(KIND, &server.url()).await;
    let url = format!("{}?pgbouncer=true", pooler.url());
    let (db, table) = (Postgres::connect(&url).await.unwrap(), &fixture.table);
    fixture.observer.run("CREATE VIEW fixed AS SELECT 1 AS id").await.unwrap();
    let is_done = AtomicBool::new(false);
    let reader = async |number: i64| {
        let sql = format!("SELECT $1::bigint + {number}");
        for turn in (0_i64..).step_by(10).take_while(|_| !is_done.load(Relaxed)) {
            assert_eq!(db.query_one(&sql, &[&turn]).await?.get::<_, i64>(0), turn + number);
        }
        Ok::<_, Error>(())
    };
    let copy = async |table: &str, lines: &'static str| {
        let native = db.connection().await.unwrap();
        let mut sink = pin!(native.copy_in(&format!("COPY {table} (id) FROM STDIN")).await?);
        sink.send(lines.as_bytes()).await?;
        sink.finish().await
    };
    let copies = async {
        // They fail at their last row, before their first, and before they start.
        for (table, code) in [(&**table, "22P02"), ("fixed", "42809"), ("missing", "42P01")] {
            for _ in 0..40 {
                let error = copy(table, "1\n2\nthree\n").await.unwrap_err();
                assert_eq!(error.code().map(|code| code.code()), Some(code), "{error:?}");
            }
        }
        assert_eq!(copy(table, "1\n2\n").await.unwrap(), 2);
        is_done.store(true, Relaxed);
    };
    bounded(async { tokio::join!(try_join_all((1..=3).map(reader)), copies) }).await.0.unwrap();
    assert_eq!(fixture.stored().await, [1, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reset_reaches_the_session_that_was_changed() {
    let pooled = Pooled::start().await;
    let url = format!("{}?pgbouncer=true&application_name=shop", pooled.pooler.url());
    let db = Postgres::builder(url).reset_sessions(true).connect().await.unwrap();
    let litter = "CREATE FUNCTION litter() RETURNS void LANGUAGE plpgsql AS $$ BEGIN \
                  SET app.tenant = 'a'; SET lock_timeout = 9; CREATE TEMP TABLE scratch (); \
                  PERFORM pg_advisory_lock_shared(1); END $$";
    pooled.fixture.observer.run(litter).await.unwrap();
    db.execute("SELECT litter()", &[]).await.unwrap();
    db.batch_execute("SELECT litter()").await.unwrap();
    db.transaction(db.execute("SELECT litter()", &[])).await.unwrap();
    let natively = async {
        db.connection().await?.batch_execute("SELECT litter()").await.unwrap();
        Ok::<_, Error>(())
    };
    db.transaction(natively).await.unwrap();
    let refusal = fails(db.connection().await, ErrorKind::Unsupported);
    assert!(refusal.to_string().contains("inside a transaction"), "{refusal}");

    let state = "SELECT concat(current_setting('app.tenant', true), to_regclass('scratch'), \
                 current_setting('lock_timeout'), (SELECT count(*) FROM pg_locks WHERE objid = 1))";
    let stranger = pooled.connect().await;
    for _ in 0..SERVER_CONNECTIONS {
        // A transaction, so that each turn takes one server connection and not two.
        let row = stranger.transaction(stranger.query_one(state, &[])).await.unwrap();
        assert_eq!(row.get::<_, &str>(0), "00");
    }
    assert_eq!(db.query_one("SHOW application_name", &[]).await.unwrap().get::<_, &str>(0), "shop");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_start_up_option_takes_effect_or_its_refusal_has_the_remedy() {
    let server = Server::start(Engine::Postgres).unwrap();
    let pooler = PgBouncer::start_in_session_mode(&server, 2).unwrap();
    // Only a recent PgBouncer passes the first on, and none the second.
    let cases =
        [("schema=shop", "search_path", "shop"), ("options=-c%20geqo%3Doff", "geqo", "off")];
    for (option, name, value) in cases {
        match Postgres::connect(format!("{}?{option}", pooler.url())).await {
            Ok(db) => {
                let row = db.query_one("SELECT current_setting($1)", &[&name]).await.unwrap();
                assert_eq!(row.get::<_, &str>(0).trim_matches('"'), value);
            }
            refused => {
                let error = fails(refused, ErrorKind::Connection).to_string();
                assert!(error.contains("`schema`") && error.contains("ALTER ROLE"), "{error}");
            }
        }
    }
}
