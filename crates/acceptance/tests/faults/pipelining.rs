//! Postgres statements that are awaited together.

use std::fmt::Debug;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use futures::future::{join, join_all, try_join, try_join_all};
use futures::{StreamExt, TryStreamExt, poll, stream};
use txscope::postgres::Postgres;
use txscope::{Error, ErrorKind, Outcome, Violation};
use xtask::fixtures::{Db, OK, eventually, fails};
use xtask::{Fault, Trigger};

use crate::rig::{Driver, Hooks, NESTED, NO_ROWS, Pool, Rig, bounded, drop_at};

each!([postgres]
    joined_statements_and_their_commit_take_two_trips,
    they_keep_their_order_among_those_that_cannot_travel,
    after_a_failure_the_rest_do_not_take_effect,
    a_failure_inside_nested_costs_neither_transaction_nor_connection,
    a_refusal_in_the_client_costs_only_its_statement,
    the_first_error_to_be_heard_is_the_cause,
    the_one_that_has_failed_is_woken_first,
    a_latecomer_that_reads_the_failure_lets_it_be_heard_first,
    giving_up_after_an_answer_keeps_the_connection,
    a_dropped_write_is_never_committed,
    a_dropped_read_behind_another_statement_does_no_harm,
    a_timeout_inside_nested_stops_them_all,
    each_has_its_own_time_limit,
    an_answer_does_not_wait_for_a_later_statement,
    those_that_nobody_polls_hold_up_no_other,
    they_all_move_on_from_a_stale_connection,
    they_all_move_on_from_an_outdated_statement,
    a_cut_at_any_message_is_told_truly,
    tasks_that_share_a_transaction_get_their_own_answers,
);

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(20);

fn postgres(rig: &Rig) -> &Postgres {
    let Db::Postgres(db) = &rig.db else { unreachable!() };
    db
}

async fn insert_all(rig: &Rig, ids: impl IntoIterator<Item = i64>) -> Result<(), Error> {
    try_join_all(ids.into_iter().map(|id| rig.insert(id))).await.map(drop)
}

/// Sleeps, in a statement that others may follow.
async fn sleep(rig: &Rig, seconds: f64) -> Result<(), Error> {
    let sql =
        format!("SELECT pg_sleep($1), (SELECT 1 FROM {} LIMIT 1) FROM (SELECT) one", rig.table);
    postgres(rig).execute(&sql, &[&seconds]).await.map(drop)
}

/// A rig whose one connection has prepared the usual statements.
async fn warm(driver: Driver) -> Rig {
    warmed(Rig::new(driver, Pool::ONE).await).await
}

async fn warmed(rig: Rig) -> Rig {
    rig.insert(-1).await.and(sleep(&rig, 0.0).await).unwrap();
    rig.clear().await;
    rig.relay().reset();
    rig
}

/// Polls `work` until a message is held up, so that all of its first poll comes before that arrives.
async fn stall<T: Debug>(rig: &Rig, message: Trigger, work: impl Future<Output = T>) {
    rig.relay().inject(message, Fault::Stall);
    drop_at(eventually("the message", async || rig.relay().fired()), work).await;
    rig.relay().resume();
}

/// Runs `work` on one thread, where all statements are handed over before any is written.
async fn on_one_thread(driver: Driver, work: impl AsyncFnOnce(Rig) + Send + 'static) {
    let run = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { work(warm(driver).await).await });
    };
    tokio::task::spawn_blocking(run).await.unwrap();
}

async fn joined_statements_and_their_commit_take_two_trips(driver: Driver) {
    on_one_thread(driver, async |rig| {
        for count in [2, 10, 100] {
            for is_nested in [false, true] {
                rig.relay().reset();
                let inserts = insert_all(&rig, 0..count);
                let body = async {
                    if is_nested { rig.db.run(NESTED, inserts).await } else { inserts.await }
                };
                rig.db.transaction(body).await.unwrap();
                assert_eq!(rig.relay().round_trips(), 2, "{count}, {is_nested}");
                assert_eq!(rig.stored().await, Vec::from_iter(0..count));
                rig.clear().await;
            }
        }
    })
    .await;
}

async fn they_keep_their_order_among_those_that_cannot_travel(driver: Driver) {
    let rig = warm(driver).await;
    let (db, table) = (postgres(&rig), &rig.table);
    // Each step stores its number only if it comes right after the one before.
    let step = async |seed: u64, n: i64| {
        let update = |it: &str| format!("UPDATE {table} SET value = {it} WHERE value = {it} - 1");
        match fastrand::Rng::with_seed(seed * 100 + n.cast_unsigned()).u8(..12) {
            0 => db.batch_execute(&update(&n.to_string())).await,
            1 => db.execute(&update(&n.to_string()), &[]).await.map(drop),
            2 => db.run(NESTED, db.execute(&update("$1::bigint"), &[&n])).await.map(drop),
            3 => db.transaction(db.execute(&update("$1::bigint"), &[&n])).await.map(drop),
            _ => db.execute(&update("$1::bigint"), &[&n]).await.map(drop),
        }
    };
    for (seed, count) in (0..20).zip([20, 60].into_iter().cycle()) {
        rig.clear().await;
        let steps = try_join_all((1..=count).map(|n| step(seed, n)));
        db.transaction(async { futures::try_join!(rig.insert(0), steps) }).await.unwrap();
        let reached = rig.observer.numbers(&format!("SELECT value FROM {table}")).await.unwrap();
        assert_eq!(reached, [count], "seed {seed}");
    }
}

async fn after_a_failure_the_rest_do_not_take_effect(driver: Driver) {
    let rig = warm(driver).await;
    let careless = async {
        let mut told = join_all([1, 2, 1, 3, 4].map(|id| rig.insert(id))).await.into_iter();
        assert!(told.by_ref().take(2).all(|it| it.is_ok()));
        assert_eq!(told.next().unwrap().unwrap_err().violation(), Some(Violation::Unique));
        for refusal in told.map(|it| fails(it, ErrorKind::RollbackOnly)) {
            assert!(format!("{refusal:?}").contains("23505"), "{refusal:?}");
        }
        OK
    };
    fails(rig.db.transaction(careless).await, ErrorKind::UnexpectedRollback);
    assert_eq!(rig.aftermath().await, NO_ROWS);
}

async fn a_failure_inside_nested_costs_neither_transaction_nor_connection(driver: Driver) {
    let rig = warm(driver).await;
    let session = rig.session().await.unwrap();
    let body = async {
        rig.insert(1).await?;
        let error = rig.db.run(NESTED, insert_all(&rig, [2, 1, 3, 4])).await.unwrap_err();
        assert_eq!(error.violation(), Some(Violation::Unique));
        insert_all(&rig, [5, 6]).await
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!((rig.stored().await, rig.session().await.unwrap()), (vec![1, 5, 6], session));
}

async fn a_refusal_in_the_client_costs_only_its_statement(driver: Driver) {
    let rig = warm(driver).await;
    let sql = format!("INSERT INTO {} (id) VALUES ($1)", rig.table);
    let db = postgres(&rig);
    let body = async {
        let told = futures::join!(
            rig.insert(1),
            db.execute(&sql, &[&"two"]),
            db.execute(&sql, &[]),
            db.execute("LISTEN prices", &[]),
            rig.insert(3),
        );
        assert!(told.1.is_err() && told.2.is_err() && told.3.is_err(), "{told:?}");
        told.0.and(told.4)
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!(rig.stored().await, [1, 3]);
}

async fn the_first_error_to_be_heard_is_the_cause(driver: Driver) {
    let rig = warm(driver).await;
    let inserts =
        stream::iter([1, 1, 2, 3].map(Ok)).try_for_each_concurrent(None, |id| rig.insert(id));
    let mut told = pin!(rig.db.transaction(inserts));
    stall(&rig, Trigger::answer_to(""), &mut told).await;
    let error = told.await.unwrap_err();
    assert_eq!((error.kind(), error.violation()), (ErrorKind::Database, Some(Violation::Unique)));
}

/// It matters where another thread reads the answers.
async fn the_one_that_has_failed_is_woken_first(driver: Driver) {
    struct Named(&'static str, mpsc::Sender<&'static str>);

    impl Wake for Named {
        fn wake(self: Arc<Self>) {
            let _ = self.1.send(self.0);
        }
    }

    let (rig, (sender, woken)) = (warm(driver).await, mpsc::channel());
    let body = async {
        rig.insert(1).await?;
        let (mut failed, mut refused) = (pin!(rig.insert(1)), pin!(rig.insert(2)));
        rig.relay().inject(Trigger::answer_to(""), Fault::Stall);
        for (name, insert) in [("failed", failed.as_mut()), ("refused", refused.as_mut())] {
            let waker = Waker::from(Arc::new(Named(name, sender.clone())));
            assert!(insert.poll(&mut Context::from_waker(&waker)).is_pending());
        }
        let mut driver = pin!(rig.insert(3));
        assert!(poll!(&mut driver).is_pending());
        rig.relay().wait_until_fired(PATIENCE).unwrap();
        let _earlier = woken.try_iter().count();
        rig.relay().resume();
        fails(driver.await, ErrorKind::RollbackOnly);
        assert_eq!(woken.recv_timeout(PATIENCE), Ok("failed"));
        failed.await
    };
    fails(rig.db.transaction(body).await, ErrorKind::Database);
}

/// Its text is new to the connection, so it neither travels nor waits in the queue.
async fn a_latecomer_that_reads_the_failure_lets_it_be_heard_first(driver: Driver) {
    on_one_thread(driver, async |rig| {
        let body = async {
            rig.insert(1).await?;
            let mut failed = pin!(rig.insert(1));
            assert!(poll!(&mut failed).is_pending());
            let is_answered = || match &rig.relay().transcript()[..] {
                [.., error, ready] => error.tag == "E" && ready.tag == "Z",
                _ => false,
            };
            eventually("its answer", async || is_answered()).await;
            assert_eq!(rig.stored().await, NO_ROWS);
            try_join(postgres(&rig).execute("SELECT 1", &[]), failed).await
        };
        fails(rig.db.transaction(body).await, ErrorKind::Database);
    })
    .await;
}

async fn giving_up_after_an_answer_keeps_the_connection(driver: Driver) {
    let rig = warm(driver).await;
    let (db, none) = (postgres(&rig), format!("SELECT id FROM {} WHERE id < 0", rig.table));
    db.query(&none, &[]).await.unwrap();
    let step = async || {
        let found = futures::try_join!(db.query_one(&none, &[]), sleep(&rig, 0.002), rig.insert(1));
        found.map(drop)
    };
    // It has 100 ms to come to rest, which a busy machine may now and then overrun.
    for is_nested in [false, true] {
        let mut has_kept = false;
        for _ in 0..10 {
            let (rig, session) = (warmed(rig.clone()).await, rig.session().await.unwrap());
            db.query(&none, &[]).await.unwrap();
            let body =
                async { if is_nested { db.run(NESTED, step()).await } else { step().await } };
            assert!(db.transaction(body).await.unwrap_err().is_not_found());
            assert_eq!(rig.stored().await, NO_ROWS);
            has_kept |= rig.session().await.unwrap() == session;
        }
        assert!(has_kept, "nested: {is_nested}");
    }
}

async fn a_dropped_write_is_never_committed(driver: Driver) {
    let rig = warm(driver).await;
    let step = async || {
        let (mut first, mut second) = (pin!(sleep(&rig, 60.0)), Box::pin(rig.insert(2)));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        drop(second);
        fails(first.await, ErrorKind::RollbackOnly);
        OK
    };
    fails(bounded(rig.db.transaction(step())).await, ErrorKind::UnexpectedRollback);
    let rig = warmed(rig.clone()).await;
    let step = async {
        let (mut first, mut second) = (pin!(rig.insert(1)), pin!(rig.insert(2)));
        stall(&rig, Trigger::answer_to(""), join(&mut first, &mut second)).await;
        first.await
    };
    let body = async {
        rig.insert(3).await?;
        fails(rig.db.run(NESTED, step).await, ErrorKind::UnexpectedRollback);
        rig.insert(4).await
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!(rig.aftermath().await, [3, 4]);
}

async fn a_dropped_read_behind_another_statement_does_no_harm(driver: Driver) {
    let rig = warm(driver).await;
    let (db, sql) = (postgres(&rig), format!("SELECT id FROM {} WHERE id = $1", rig.table));
    db.query(&sql, &[&0_i64]).await.unwrap();
    let body = async {
        let mut found =
            Box::pin(try_join(db.query_one(&sql, &[&7_i64]), db.query(&sql, &[&8_i64])));
        stall(&rig, Trigger::answer_to(""), &mut found).await;
        assert!(found.await.unwrap_err().is_not_found());
        rig.insert(7).await
    };
    rig.db.transaction(body).await.unwrap();
    assert_eq!(rig.stored().await, [7]);
}

async fn a_timeout_inside_nested_stops_them_all(driver: Driver) {
    let rig = warm(driver).await;
    let slow = async {
        futures::try_join!(rig.insert(2), sleep(&rig, 60.0), sleep(&rig, 60.0), rig.insert(3))
    };
    let body = async {
        rig.insert(1).await?;
        drop_at(rig.until_running("SELECT pg_sleep"), rig.db.run(NESTED, slow)).await;
        insert_all(&rig, [4, 5]).await
    };
    bounded(rig.db.transaction(body)).await.unwrap();
    assert_eq!(rig.aftermath().await, [1, 4, 5]);
}

async fn each_has_its_own_time_limit(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    let db = Postgres::builder(&rig.url).pool_size(1).statement_timeout(Duration::from_secs(2));
    let (db, sql) = (db.connect().await.unwrap(), "SELECT pg_sleep($1) FROM (SELECT) one");
    let sleep = async |seconds: f64| db.execute(sql, &[&seconds]).await;
    sleep(0.0).await.unwrap();
    let body = async {
        let mut told = join_all([0.2; 12].into_iter().chain([60.0, 0.0]).map(sleep)).await;
        fails(told.pop().unwrap(), ErrorKind::RollbackOnly);
        fails(told.pop().unwrap(), ErrorKind::Timeout);
        assert!(told.iter().all(Result::is_ok), "{told:?}");
        OK
    };
    fails(bounded(db.transaction(body)).await, ErrorKind::UnexpectedRollback);
}

async fn an_answer_does_not_wait_for_a_later_statement(driver: Driver) {
    let rig = warm(driver).await;
    let holder = rig.another_observer().await;
    holder.run(&format!("BEGIN; INSERT INTO {} (id) VALUES (2)", rig.table)).await.unwrap();
    let first = async {
        rig.insert(1).await?;
        holder.run("ROLLBACK").await.unwrap();
        OK
    };
    let body = async { futures::try_join!(first, rig.insert(2)) };
    bounded(rig.db.transaction(body)).await.unwrap();
    assert_eq!(rig.stored().await, [1, 2]);
}

async fn those_that_nobody_polls_hold_up_no_other(driver: Driver) {
    let rig = warm(driver).await;
    rig.slow_down();
    let body = async {
        let mut inserts = stream::iter(0..9).map(|id| rig.insert(id)).buffered(4).enumerate();
        while let Some((at, inserted)) = inserts.next().await {
            inserted.and(rig.insert(9 + i64::try_from(at).unwrap()).await)?;
        }
        // The last to drive the flight has a waker of its own, and is then left alone.
        let (mut live, mut left) = (pin!(rig.insert(18)), pin!(rig.insert(19)));
        let (mut idle, mut is_first) = (Context::from_waker(Waker::noop()), true);
        rig.relay().inject(Trigger::answer_to(""), Fault::Stall);
        let live = std::future::poll_fn(|cx| {
            let polled = live.as_mut().poll(cx);
            if std::mem::take(&mut is_first) {
                assert!(left.as_mut().poll(&mut idle).is_pending());
                rig.relay().wait_until_fired(PATIENCE).unwrap();
                rig.relay().resume();
            }
            polled
        });
        live.await.and(left.await)
    };
    bounded(rig.db.transaction(body)).await.unwrap();
    assert_eq!(rig.stored().await, Vec::from_iter(0..20));
}

async fn they_all_move_on_from_a_stale_connection(driver: Driver) {
    let rig = warm(driver).await;
    let end = format!("SELECT pg_terminate_backend({}, 20000)", rig.session().await.unwrap());
    // The client hears of the end only once it has sent them.
    rig.relay().reset();
    rig.relay().inject(Trigger::Nth(1), Fault::Stall);
    rig.observer.run(&end).await.unwrap();
    rig.relay().wait_until_fired(PATIENCE).unwrap();
    let mut inserts = pin!(rig.db.transaction(insert_all(&rig, 0..5)));
    // A write to the closed socket would make the relay drop what the server said.
    stall(&rig, Trigger::request(""), &mut inserts).await;
    inserts.await.unwrap();
    assert_eq!(rig.aftermath().await, Vec::from_iter(0..5));
}

async fn they_all_move_on_from_an_outdated_statement(driver: Driver) {
    let rig = warm(driver).await;
    let (db, table) = (postgres(&rig), &rig.table);
    let sql = format!("INSERT INTO {table} (id) SELECT count(*) FROM {table} RETURNING *");
    db.query(&sql, &[]).await.unwrap();
    rig.observer.run(&format!("ALTER TABLE {table} ADD note text")).await.unwrap();
    let rows = db.transaction(try_join_all((0..5).map(|_| db.query_one(&sql, &[])))).await.unwrap();
    let told = Vec::from_iter(rows.iter().map(|row| (row.get::<_, i64>(0), row.len())));
    assert_eq!(told, Vec::from_iter((1..=5).map(|id| (id, 3))));
    assert_eq!(rig.stored().await, Vec::from_iter(0..=5));
}

async fn a_cut_at_any_message_is_told_truly(driver: Driver) {
    let rig = warm(driver).await;
    for message in 1.. {
        let (rig, hooks) = (warmed(rig.clone()).await, Hooks::default());
        rig.relay().inject(Trigger::Nth(message), Fault::Cut);
        let careless = async {
            hooks.listen(&rig.db);
            join_all((0..3).map(|id| rig.insert(id))).await;
            OK
        };
        let told = bounded(rig.db.transaction(careless)).await;
        let was_cut = rig.relay().fired();
        rig.relay().reset();
        let (outcome, stored) = (hooks.outcome().await, rig.aftermath().await);
        let is_true = match outcome {
            Outcome::Committed => stored == [0, 1, 2] && told.is_ok(),
            Outcome::RolledBack => stored.is_empty() && told.is_err(),
            _ => {
                stored.len() % 3 == 0
                    && told.as_ref().is_err_and(|it| it.kind() == ErrorKind::CommitUnknown)
            }
        };
        assert!(is_true, "message {message}: {told:?}, {outcome:?}, {stored:?}");
        if !was_cut {
            return assert!(message > 25, "there were only {message} messages");
        }
    }
}

async fn tasks_that_share_a_transaction_get_their_own_answers(driver: Driver) {
    let rig = warm(driver).await.direct().await;
    let sql = format!("INSERT INTO {} (id) VALUES ($1) RETURNING id", rig.table);
    let task = |first: i64| {
        let (db, sql) = (postgres(&rig).clone(), sql.clone());
        tokio::spawn(txscope::TxContext::current().scope(async move {
            let insert = |id: i64| {
                let (db, sql) = (&db, &sql);
                async move {
                    db.query_one(sql, &[&id]).await.map(|row| assert_eq!(row.get::<_, i64>(0), id))
                }
            };
            stream::iter(first..first + 500)
                .map(insert)
                .buffer_unordered(3)
                .try_collect::<()>()
                .await
        }))
    };
    let body = async {
        try_join_all([0, 500, 1000, 1500].map(task))
            .await
            .unwrap()
            .into_iter()
            .collect::<Result<(), Error>>()
    };
    bounded(rig.db.transaction(body)).await.unwrap();
    assert_eq!(rig.stored().await, Vec::from_iter(0..2000));
}
