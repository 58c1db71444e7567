//! `execute_many`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use txscope::mysql::mysql_async::{Value, params};
use txscope::{Error, ErrorKind, Propagation, TxDefinition, Violation};
use xtask::fixtures::{Db, Kind, OK, connect, fails};

use crate::rig::{Driver, NO_ROWS, Pool, Rig, bounded, declined, drop_at, is_declined};

each!([postgres, from_pool, mariadb, sqlite]
    every_row_is_stored_and_counted,
    a_late_failure_undoes_them_all_and_spares_the_transaction,
    rows_are_read_only_as_they_are_sent,
    a_bad_set_of_parameters_is_an_error_and_undoes_the_rest,
    it_is_part_of_its_transaction,
    it_does_what_running_it_for_each_row_does,
);
each!([postgres, mariadb, sqlite] it_obeys_the_settings_that_a_statement_does);
each!([postgres, mariadb] a_thousand_rows_take_few_trips, a_dropped_call_costs_only_its_own_rows);
each!([mariadb] values_keep_their_types_and_names, a_request_suits_the_servers_limit_and_log);

/// More than one batch.
const MANY: i64 = 12_000;

/// Runs `sql`, whose parameters are `$1` and `$2` in that order.
async fn many(
    db: &Db,
    sql: &str,
    rows: impl IntoIterator<Item = (i64, Option<i64>), IntoIter: Send>,
) -> Result<u64, Error> {
    match db {
        Db::Postgres(db) => db.execute_many(sql, rows).await,
        Db::MySql(db) => db.execute_many(&sql.replace("$1", "?").replace("$2", "?"), rows).await,
        Db::Sqlite(db) => db.execute_many(sql, rows).await,
    }
}

fn insert_sql(rig: &Rig) -> String {
    format!("INSERT INTO {} (id, value) VALUES ($1, $2)", rig.table)
}

async fn insert(
    rig: &Rig,
    ids: impl IntoIterator<Item = i64, IntoIter: Send>,
) -> Result<u64, Error> {
    many(&rig.db, &insert_sql(rig), ids.into_iter().map(|id| (id, Some(id)))).await
}

async fn direct(driver: Driver) -> Rig {
    Rig::new(driver, Pool::ONE).await.direct().await
}

async fn every_row_is_stored_and_counted(driver: Driver) {
    let rig = direct(driver).await;
    let rows = (0..MANY).map(|id| (id, (id % 3 > 0).then_some(2 * id)));
    assert_eq!(many(&rig.db, &insert_sql(&rig), rows).await.unwrap(), MANY.cast_unsigned());
    let right = "value = 2 * id OR value IS NULL AND id % 3 = 0";
    let sql = format!("SELECT id FROM {} WHERE {right} ORDER BY id", rig.table);
    assert_eq!(rig.observer.numbers(&sql).await.unwrap(), Vec::from_iter(0..MANY));
    assert_eq!((insert(&rig, []).await.unwrap(), insert(&rig, [-1]).await.unwrap()), (0, 1));
}

async fn a_late_failure_undoes_them_all_and_spares_the_transaction(driver: Driver) {
    let rig = direct(driver).await;
    let failing = async || {
        let error = insert(&rig, (0..MANY).chain([5, MANY])).await.unwrap_err();
        assert_eq!(error.violation(), Some(Violation::Unique), "{error}");
    };
    failing().await;
    assert_eq!(rig.stored().await, NO_ROWS);
    let body = async {
        rig.insert(-1).await?;
        failing().await;
        insert(&rig, [7, 8]).await
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!(rig.aftermath().await, [-1, 7, 8]);
}

async fn rows_are_read_only_as_they_are_sent(driver: Driver) {
    let (rig, read) = (direct(driver).await, AtomicUsize::new(0));
    let endless = std::iter::repeat(1).inspect(|_| _ = read.fetch_add(1, Relaxed));
    bounded(insert(&rig, endless)).await.unwrap_err();
    assert!(read.into_inner() <= 10_000);
}

async fn a_bad_set_of_parameters_is_an_error_and_undoes_the_rest(driver: Driver) {
    let rig = direct(driver).await;
    let (rows, sql) = ([vec![1_i64, 1], vec![2, 2], vec![3], vec![4, 4]], insert_sql(&rig));
    let body = async {
        let told = match &rig.db {
            Db::Postgres(db) => db.execute_many(&sql, &rows).await,
            Db::MySql(db) => db.execute_many(&sql.replace("$1, $2", "?, ?"), rows.clone()).await,
            Db::Sqlite(db) => db.execute_many(&sql, &rows).await,
        };
        let error = fails(told, ErrorKind::Database).to_string();
        assert!(error.contains("param"), "{error}");
        rig.insert(9).await
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!(rig.aftermath().await, [9]);
}

async fn it_is_part_of_its_transaction(driver: Driver) {
    let rig = direct(driver).await;
    let body = async { insert(&rig, 0..5).await.and(Err::<(), _>(declined())) };
    assert!(is_declined(&rig.db.transaction(body).await));
    assert_eq!(rig.stored().await, NO_ROWS);
    let joined =
        async { futures::try_join!(insert(&rig, 0..2), rig.insert(2), insert(&rig, 3..5)) };
    rig.db.transaction(joined).await.unwrap();
    assert_eq!(rig.stored().await, Vec::from_iter(0..5));
}

async fn it_does_what_running_it_for_each_row_does(driver: Driver) {
    let rig = direct(driver).await;
    let table = &rig.table;
    let log = |on: &str| match rig.kind {
        Kind::Postgres => format!(
            "CREATE FUNCTION {table}_{on}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
             INSERT INTO {table}_log VALUES (new.id); RETURN new; END $$; \
             CREATE TRIGGER {on}d AFTER {on} ON {table} FOR EACH ROW EXECUTE FUNCTION {table}_{on}()"
        ),
        _ => format!(
            "CREATE TRIGGER {table}_{on} AFTER {on} ON {table} FOR EACH ROW \
             BEGIN INSERT INTO {table}_log VALUES (new.id); END"
        ),
    };
    let tables = format!(
        "CREATE TABLE {table}_log (id BIGINT); CREATE TABLE {table}_odd (id BIGINT); \
         INSERT INTO {table}_odd VALUES (1), (3), (5)"
    );
    for sql in [tables, log("insert"), log("update")] {
        rig.observer.run(&sql).await.unwrap();
    }
    let statements = [
        format!("INSERT INTO {table} (id, value) VALUES ($1, $2); "),
        format!("INSERT INTO {table} (id, value) VALUES ($1 + 10::bigint, $2) -- later"),
        format!("UPDATE {table} SET value = value + $1 WHERE id <= $2"),
        format!(
            "INSERT INTO {table} (id, value) SELECT $1 + 20::bigint, max(value) + $2 FROM {table}"
        ),
        format!(
            "INSERT INTO {table} (id, value) VALUES ($1 + 30::bigint, (SELECT count(*) FROM {table}_odd WHERE id = $2))"
        ),
        format!("UPDATE {table} SET value = CASE WHEN id IN ($1, $2) THEN value + 1 ELSE 0 END"),
        format!("DELETE FROM {table} WHERE id = $1 OR id = $2"),
    ];
    let state = format!(
        "SELECT 100 * value + id FROM {table} UNION ALL SELECT -id FROM {table}_log ORDER BY 1"
    );
    let mut runs = Vec::new();
    for at_once in [1, 5] {
        let mut seen = Vec::new();
        for sql in &statements {
            let sql = if rig.kind == Kind::Postgres { sql } else { &sql.replace("::bigint", "") };
            let mut count = 0;
            for rows in [1, 2, 3, 4, 5].map(|id| (id, Some(6 - id))).chunks(at_once) {
                count += many(&rig.db, sql, rows.to_vec()).await.unwrap();
            }
            seen.push((count, rig.observer.numbers(&state).await.unwrap()));
        }
        runs.push(seen);
        rig.observer.run(&format!("DELETE FROM {table}; DELETE FROM {table}_log")).await.unwrap();
    }
    assert_eq!(runs[0], runs[1]);
    assert_eq!(Vec::from_iter(runs[1].iter().map(|(count, _)| *count)), [5, 5, 15, 5, 5, 100, 5]);
}

async fn it_obeys_the_settings_that_a_statement_does(driver: Driver) {
    let rig = direct(driver).await;
    let (sql, twice) = (insert_sql(&rig), [(1, None), (1, None)]);
    let strict = connect!(rig.kind, &rig.url, .strict(true)).unwrap();
    fails(many(&strict, &sql, [(1, None)]).await, ErrorKind::Propagation);

    let aborting = connect!(rig.kind, &rig.url, .abort_on_error(true)).unwrap();
    let careless = async { many(&aborting, &sql, twice).await.map(drop).or(OK) };
    fails(aborting.transaction(careless).await, ErrorKind::UnexpectedRollback);
    let (count, rows) =
        (format!("SELECT count(*) FROM {}", rig.table), (0..MANY).map(|id| (id, None)));
    let beside = async {
        let (_, seen) = futures::try_join!(many(&aborting, &sql, rows), aborting.numbers(&count))?;
        assert_eq!(seen, [MANY], "a statement ran between two batches");
        Err::<(), _>(declined())
    };
    assert!(is_declined(&aborting.transaction(beside).await));

    let read_only = TxDefinition::from(Propagation::Supports).read_only(true);
    fails(rig.db.run(read_only, insert(&rig, 0..2)).await, ErrorKind::Database);
    assert_eq!(rig.stored().await, NO_ROWS);
}

async fn a_thousand_rows_take_few_trips(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    insert(&rig, 0..1_000).await.unwrap();
    rig.relay().reset();
    insert(&rig, 1_000..2_000).await.unwrap();
    // Postgres's answers begin while rows are still on their way, which the relay counts as trips.
    let transcript = rig.relay().transcript();
    let syncs = transcript.iter().filter(|it| it.tag == "Z").count();
    let (trips, expected) = match rig.kind {
        Kind::Postgres => (syncs, 2),
        _ => (rig.relay().round_trips(), 2),
    };
    assert_eq!(trips, expected);
}

async fn a_dropped_call_costs_only_its_own_rows(driver: Driver) {
    let rig = direct(driver).await;
    let holder = rig.another_observer().await;
    holder.run(&format!("BEGIN; INSERT INTO {} (id) VALUES (3)", rig.table)).await.unwrap();
    let body = async {
        rig.insert(-1).await?;
        drop_at(rig.until_running("INSERT"), insert(&rig, 0..8)).await;
        rig.insert(-2).await
    };
    bounded(rig.db.transaction(body)).await.unwrap();
    holder.run("ROLLBACK").await.unwrap();
    assert_eq!(rig.aftermath().await, [-2, -1]);
}

async fn values_keep_their_types_and_names(driver: Driver) {
    let rig = direct(driver).await;
    let (Db::MySql(db), table) = (&rig.db, &rig.table) else { unreachable!() };
    let create = format!("ALTER TABLE {table} ADD note VARCHAR(30), ADD must BIGINT NOT NULL");
    rig.observer.run(&create).await.unwrap();
    let notes: [Value; 8] = [
        Value::NULL,
        (-1).into(),
        (-2).into(),
        u64::MAX.into(),
        0.5.into(),
        "a".into(),
        Value::NULL,
        7.into(),
    ];
    let rows = (0..).zip(&notes).map(|(id, note)| params! { "note" => note, "id" => id });
    let sql = format!("INSERT INTO {table} (id, must, note) VALUES (:id, :id, :note)");
    assert_eq!(db.execute_many(&sql, rows).await.unwrap(), 8);
    let all = "'-,-1,-2,18446744073709551615,0.5,a,-,7'";
    let is_right =
        format!("SELECT GROUP_CONCAT(COALESCE(note, '-') ORDER BY id) = {all} FROM {table}");
    assert_eq!(rig.observer.numbers(&is_right).await.unwrap(), [1]);

    // Without strict mode, a statement of many rows would store a zero for the NULL.
    db.batch_execute("SET sql_mode = ''").await.unwrap();
    let rows = [(10, Some(1)), (11, None), (12, Some(1)), (13, Some(1))];
    let error =
        many(&rig.db, &format!("INSERT INTO {table} (id, must) VALUES ($1, $2)"), rows).await;
    assert_eq!(error.unwrap_err().violation(), Some(Violation::NotNull));
}

async fn a_request_suits_the_servers_limit_and_log(driver: Driver) {
    let server = xtask::Server::builder(driver.kind().engine()).primary();
    let server = server.setting("max_allowed_packet", 16_384).start().unwrap();
    let rig = Rig::on(&server, driver, Pool::ONE).await;
    assert_eq!(insert(&rig, 0..5_000).await.unwrap(), 5_000);
    // MariaDB then refuses the bulk command.
    server.sql("SET GLOBAL binlog_format = STATEMENT").unwrap();
    assert_eq!(insert(&rig.direct().await, 5_000..6_234).await.unwrap(), 1_234);
    assert_eq!(rig.stored().await, Vec::from_iter(0..6_234));
}
