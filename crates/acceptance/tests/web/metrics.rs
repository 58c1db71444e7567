//! What the `metrics` listener records.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use ::metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use txscope::driver::{Damage, Settings};
use txscope::durable::Coordinator;
use txscope::metrics::Metrics;
use txscope::outbox::{Message, Outbox};
use txscope::test::{Call, Fault, Mock, VirtualTime};
use txscope::{ErrorKind, Propagation, RetryPolicy, TxDefinition};
use xtask::fixtures::{Fixture, Kind, NEVER, Site, connect, eventually, on};

on!([postgres, mariadb, sqlite] the_gauges_follow_a_real_pool);
on!([postgres] recovery_says_what_is_in_doubt);
on!([sqlite] a_worker_gives_the_backlog_and_its_attempts);

/// By source, and then by `metric label=value ..`. A histogram is kept as its sum.
static VALUES: Mutex<BTreeMap<String, BTreeMap<String, f64>>> = Mutex::new(BTreeMap::new());

struct Series(Key);

impl Series {
    fn update(&self, update: impl FnOnce(f64) -> f64) {
        let mut labels = self.0.labels();
        let source = labels.next().filter(|it| it.key() == "source").unwrap().value().to_owned();
        let labels: String = labels.map(|it| format!(" {}={}", it.key(), it.value())).collect();
        let name = self.0.name().strip_prefix("txscope_").unwrap().to_owned() + &labels;
        let mut values = VALUES.lock().unwrap();
        let value = values.entry(source).or_default().entry(name).or_default();
        *value = update(*value);
    }
}

impl CounterFn for Series {
    fn increment(&self, by: u64) {
        self.update(|value| value + by as f64);
    }

    fn absolute(&self, to: u64) {
        self.update(|_| to as f64);
    }
}

impl GaugeFn for Series {
    fn increment(&self, by: f64) {
        self.update(|value| value + by);
    }

    fn decrement(&self, by: f64) {
        self.update(|value| value - by);
    }

    fn set(&self, to: f64) {
        self.update(|_| to);
    }
}

impl HistogramFn for Series {
    fn record(&self, sample: f64) {
        self.update(|sum| sum + sample);
    }
}

struct Table;

impl Recorder for Table {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(Arc::new(Series(key.clone())))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(Arc::new(Series(key.clone())))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Series(key.clone())))
    }
}

fn listener() -> Metrics {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| ::metrics::set_global_recorder(Table).unwrap());
    Metrics::new()
}

/// The series of `source` that start with `prefix`, each with its value.
fn recorded(source: &str, prefix: &str) -> Vec<String> {
    let values = VALUES.lock().unwrap();
    let series = values[source].iter().filter(|(name, _)| name.starts_with(prefix));
    series.map(|(name, value)| format!("{name}: {value}")).collect()
}

fn mock(name: &str) -> (Mock, VirtualTime) {
    let time = VirtualTime::new();
    let settings = Settings::new().name(name).runtime(time.clone()).listener(listener());
    (Mock::with_settings(settings), time)
}

#[test]
fn each_transaction_is_counted_and_timed_by_its_outcome() {
    let (db, time) = mock("outcomes");
    let pay = TxDefinition::new().name("pay");
    db.inject(Call::Insert(1), Fault::delay(Duration::from_secs(2)).times(2));
    time.block_on(async {
        db.run(pay, db.transaction(db.insert(1))).await.unwrap();
        db.run(pay, db.run(Propagation::Nested.into(), db.insert(2))).await.unwrap();
        db.run(pay, db.insert(1)).await.unwrap_err();
        db.run(Propagation::Supports.into(), db.insert(3)).await.unwrap();
        db.inject(Call::Commit, Fault::fail(ErrorKind::Connection, Damage::Connection));
        db.transaction(db.insert(4)).await.unwrap_err();
        drop(db.begin(pay).await.unwrap());
    })
    .unwrap();
    time.settle().unwrap();
    let expected = [
        "transaction_duration_seconds name=pay outcome=committed: 2",
        "transaction_duration_seconds name=pay outcome=rolled_back: 2",
        "transaction_duration_seconds name=unnamed outcome=unknown: 0",
        "transactions_open: 0",
        "transactions_total name=pay outcome=committed: 2",
        "transactions_total name=pay outcome=rolled_back: 2",
        "transactions_total name=unnamed outcome=unknown: 1",
    ];
    assert_eq!(recorded("outcomes", "transaction"), expected);
    assert_eq!(recorded("outcomes", "pool_in_use"), ["pool_in_use: 0"]);
}

#[test]
fn retries_are_counted_by_their_cause() {
    let (db, time) = mock("retries");
    db.inject(Call::Commit, Fault::conflict().times(2));
    let work = db.retry(TxDefinition::new().name("pay"), RetryPolicy::new(), || db.insert(1));
    time.block_on(work).unwrap().unwrap();
    assert_eq!(recorded("retries", "retries"), ["retries_total name=pay error=Conflict: 2"]);
}

#[test]
fn waits_for_the_pool_are_timed_whether_or_not_they_succeed() {
    let (db, time) = mock("waits");
    let exhausted = Fault::fail(ErrorKind::PoolExhausted, Damage::Connection);
    db.inject(Call::Acquire, Fault::delay(Duration::from_secs(3)));
    db.inject(Call::Acquire, exhausted.after(Duration::from_secs(4)));
    time.block_on(db.insert(1)).unwrap().unwrap();
    time.block_on(db.insert(2)).unwrap().unwrap_err();
    assert_eq!(recorded("waits", "pool_wait_"), ["pool_wait_seconds: 7"]);
    assert_eq!(recorded("waits", "pool_errors"), ["pool_errors_total error=PoolExhausted: 1"]);
}

async fn the_gauges_follow_a_real_pool(kind: Kind) {
    let fixture = Fixture::new(kind).await;
    let name = &fixture.table;
    let db = connect!(kind, &fixture.url, .name(name).pool_size(3).listener(listener())).unwrap();
    let gauges = || {
        ["transactions_open", "pool_in_use", "pool_idle", "pool_waiting", "pool_max"]
            .map(|gauge| VALUES.lock().unwrap()[name][gauge])
    };
    let transaction = db.begin(TxDefinition::new()).await.unwrap();
    transaction.scope(db.insert(name, 1)).await.unwrap();
    assert_eq!(gauges(), [1.0, 1.0, 0.0, 0.0, 5.0]);
    transaction.commit().await.unwrap();
    assert_eq!(gauges(), [0.0, 0.0, 1.0, 0.0, 5.0]);

    // This connection is closed instead of being given back.
    let hasty = TxDefinition::new().timeout(Duration::from_millis(200));
    db.run(hasty, db.execute(db.slow_sql())).await.unwrap_err();
    eventually("nothing open or in use", async || gauges()[..2] == [0.0, 0.0]).await;
}

async fn recovery_says_what_is_in_doubt(kind: Kind) {
    let (home, member) = (Site::new(kind).await, Site::new(kind).await);
    let impatient =
        connect!(kind, &home.url, .cleanup_timeout(Duration::from_millis(500))).unwrap();
    let builder = Coordinator::builder("doubts", &impatient).member("billing", &member.db);
    let shop = builder.listener(listener()).recovery_interval(NEVER).start().await.unwrap();
    // It began at the start of 2025, and its home's transaction is still open.
    let attempt = "01941f297c0070008000000000000000";
    let branch = format!("txscope1.{}.{attempt}:{}.billing", home.database_id, member.database_id);
    member.observer.run(&format!("BEGIN; PREPARE TRANSACTION '{branch}'")).await.unwrap();
    let decide = format!(
        "BEGIN; INSERT INTO txscope_outcome VALUES ('{attempt}', 'committed', '', 0, 0, 1)"
    );
    home.observer.run(&decide).await.unwrap();
    let gauge = |name: &str| VALUES.lock().unwrap()["doubts"][name];

    shop.recover().await.unwrap();
    assert!(gauge("branches_in_doubt") == 1.0 && gauge("branches_in_doubt_oldest_seconds") > 3e7);
    home.observer.run("ROLLBACK").await.unwrap();
    eventually("recovery", async || shop.recover().await.unwrap().is_settled()).await;
    assert_eq!(
        recorded("doubts", "branches_"),
        [
            "branches_in_doubt: 0",
            "branches_in_doubt_oldest_seconds: 0",
            "branches_mixed: 0",
            "branches_recovered_total outcome=committed: 0",
            "branches_recovered_total outcome=rolled_back: 1",
        ]
    );
}

async fn a_worker_gives_the_backlog_and_its_attempts(kind: Kind) {
    let site = Site::new(kind).await;
    let db = connect!(kind, &site.url, .name("post").listener(listener())).unwrap();
    let outbox = Outbox::new(&db);
    for (topic, payload) in [("mail", 1), ("mail", -1), ("unhandled", 1)] {
        db.transaction(outbox.send(topic, &payload)).await.unwrap();
    }
    let start = || outbox.worker().handle("mail", |_: Message<u8>| async {}).start();
    let worker = start();
    eventually("the mail", async || site.count("txscope_outbox WHERE due > 0").await == 1).await;
    worker.shutdown().await;
    site.observer.run("UPDATE txscope_outbox SET due = due - 60000").await.unwrap();

    let (log, _counting) = (crate::logs::everything(), start());
    let age = || VALUES.lock().unwrap()["post"].get("outbox_age_seconds topic=unhandled").copied();
    eventually("a count", async || age() >= Some(60.0)).await;
    eventually("its end", async || recorded("post", "outbox_dead").len() == 2).await;
    assert_eq!(
        recorded("post", "outbox_")
            .into_iter()
            .filter(|it| !it.contains("_age_"))
            .collect::<Vec<_>>(),
        [
            "outbox_attempts_total topic=mail outcome=delivered: 1",
            "outbox_attempts_total topic=mail outcome=failed: 1",
            "outbox_dead topic=mail: 1",
            "outbox_dead topic=unhandled: 0",
            "outbox_scheduled topic=mail: 0",
            "outbox_scheduled topic=unhandled: 0",
            "outbox_waiting topic=mail: 0",
            "outbox_waiting topic=unhandled: 1",
        ]
    );
    let line = r#"the outbox has a backlog source="post" topic="unhandled" waiting=1 age=6"#;
    assert!(log.text().contains(line));
}
