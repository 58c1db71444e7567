//! Postgres behind a PgBouncer that keeps prepared statements. With one too old for that, the same
//! programs must give the same answers.

use futures::future::try_join_all;
use txscope::postgres::Postgres;
use txscope::{Error, TxDefinition};
use xtask::cluster::PgBouncer;
use xtask::fixtures::{Db, Fixture, Kind, NESTED};
use xtask::{Engine, Relay, Server};

const SERVER_CONNECTIONS: usize = 3;

struct Pooled {
    /// In front of the pooler.
    relay: Relay,
    _pooler: PgBouncer,
    _server: Server,
    fixture: Fixture,
    db: Postgres,
}

impl Pooled {
    async fn start() -> Self {
        let server = Server::start(Engine::Postgres).unwrap();
        let pooler = PgBouncer::start_keeping_statements(&server, SERVER_CONNECTIONS).unwrap();
        let relay = Relay::start(Engine::Postgres, &pooler.url()).unwrap();
        // Has the pooler open all its connections, which it then hands out in turn.
        let (db, mut open) = (connect(&relay, SERVER_CONNECTIONS).await, Vec::new());
        for _ in 0..SERVER_CONNECTIONS {
            let tx = db.begin(TxDefinition::new()).await.unwrap();
            tx.scope(db.execute("SELECT 1", &[])).await.unwrap();
            open.push(tx);
        }
        try_join_all(open.into_iter().map(|tx| tx.commit())).await.unwrap();
        let db = connect(&relay, 1).await;
        let fixture =
            Fixture::at(Kind::Postgres, &server.url()).await.with(Db::Postgres(db.clone()));
        Self { relay, _pooler: pooler, _server: server, fixture, db }
    }
}

async fn connect(relay: &Relay, size: usize) -> Postgres {
    let builder = Postgres::builder(format!("{}?pgbouncer=true", relay.url()));
    builder.pool_size(size).health_check_after(xtask::fixtures::NEVER).connect().await.unwrap()
}

#[tokio::test]
async fn a_statement_is_parsed_once_and_joined_ones_travel_together() {
    let Pooled { relay, fixture, db, .. } = &Pooled::start().await;
    let inserts = |first: i64| try_join_all((first..first + 10).map(|id| fixture.insert(id)));
    db.transaction(inserts(0)).await.unwrap();
    relay.reset();
    for first in [10, 20, 30] {
        db.transaction(inserts(first)).await.unwrap();
    }
    let parses = relay.transcript().iter().filter(|it| it.text.contains("INSERT INTO")).count();
    if PgBouncer::can_keep_statements().unwrap() {
        assert_eq!((parses, relay.round_trips()), (0, 6));
    } else {
        assert_eq!(parses, 60);
    }

    let sql = format!("INSERT INTO {} (id) VALUES ($1)", fixture.table);
    let body = async {
        db.run(NESTED, inserts(35)).await.unwrap_err();
        db.execute_many(&sql, (40..50_i64).map(|id| [id])).await
    };
    assert_eq!(db.transaction(body).await.unwrap(), 10);
    assert_eq!(fixture.stored().await, Vec::from_iter(0..50));
}

/// Each server session has the statement from before the change, or gets it after, and cannot tell.
#[tokio::test]
async fn a_change_of_types_never_gives_a_wrong_value() {
    let Pooled { relay, fixture, db, .. } = &Pooled::start().await;
    for (uses, in_transaction) in [(2, false), (2, true), (5, false), (5, true)] {
        let table = format!("prices_{uses}_{in_transaction}");
        let create = format!("CREATE TABLE {table} AS SELECT 3::int4 AS cents");
        fixture.observer.run(&create).await.unwrap();
        let texts = [
            format!("SELECT cents FROM {table}"),
            format!("INSERT INTO {table} VALUES (3) RETURNING cents"),
        ];
        let read = async |db: &Postgres, sql: &str| {
            let query = db.query(sql, &[]);
            let rows = if in_transaction { db.transaction(query).await } else { query.await }?;
            Ok::<_, Error>(rows[0].try_get(0).unwrap_or_else(|_| rows[0].get::<_, i32>(0) as f32))
        };
        // Each has a client of its own, since one change that is noticed empties a client's cache.
        let clients = [db.clone(), connect(relay, 1).await, connect(relay, 1).await];
        let insert = format!("INSERT INTO {table} VALUES ($1)");
        for _ in 0..uses {
            for (db, sql) in clients.iter().zip(&texts) {
                read(db, sql).await.unwrap();
            }
            clients[2].execute(&insert, &[&3_i32]).await.unwrap();
        }
        fixture
            .observer
            .run(&format!("ALTER TABLE {table} ALTER cents TYPE float4"))
            .await
            .unwrap();
        let mut rows = 1 + 2 * uses;
        for _ in 0..2 * SERVER_CONNECTIONS {
            for (db, sql) in clients.iter().zip(&texts) {
                assert_eq!(read(db, sql).await.unwrap().to_bits(), 3_f32.to_bits(), "{sql}");
            }
            rows += 1 + clients[2].execute(&insert, &[&3_i32]).await.unwrap_or(0).cast_signed();
        }
        let counts = format!("SELECT count(*) FROM {table} GROUP BY cents");
        assert_eq!(fixture.observer.numbers(&counts).await.unwrap(), [rows], "{table}");
    }
}

#[tokio::test]
async fn clients_in_other_time_zones_share_no_statement() {
    let Pooled { relay, db, .. } = &Pooled::start().await;
    let other = connect(relay, 1).await;
    let sql = "SELECT extract(epoch FROM timestamptz '1970-01-01')::bigint";
    for _ in 0..2 * SERVER_CONNECTIONS {
        for (db, zone, seconds) in [(db, "UTC", 0_i64), (&other, "Asia/Tokyo", -32_400)] {
            let body = async {
                db.batch_execute(&format!("SET LOCAL TimeZone = '{zone}'")).await?;
                db.query_one(sql, &[]).await
            };
            assert_eq!(db.transaction(body).await.unwrap().get::<_, i64>(0), seconds);
        }
    }
}

#[tokio::test]
async fn a_new_client_does_not_meet_a_statement_from_before_a_migration() {
    let Pooled { relay, fixture, .. } = &Pooled::start().await;
    let (table, sql) = (&fixture.table, format!("SELECT * FROM {}", fixture.table));
    for change in ["ADD name varchar(10)", "ALTER name TYPE varchar(20)", "DROP name"] {
        fixture.observer.run(&format!("ALTER TABLE {table} {change}")).await.unwrap();
        let db = connect(relay, 1).await;
        for _ in 0..2 * SERVER_CONNECTIONS {
            let body = async { db.execute("SELECT 1", &[]).await.and(db.query(&sql, &[]).await) };
            db.transaction(body).await.unwrap();
        }
    }
}
