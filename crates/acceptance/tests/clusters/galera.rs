//! Three MariaDB nodes that all take writes.

use std::cell::Cell;
use std::sync::LazyLock;

use tokio::sync::{Mutex, MutexGuard};
use txscope::durable::Coordinator;
use txscope::test::conformance;
use txscope::{Error, ErrorKind, Isolation, Propagation, RetryPolicy, TxDefinition};
use xtask::cluster::Galera;
use xtask::fixtures::{
    Fixture, Kind, NEVER, Observer, Site, connect, eventually, fails, url_with_ports,
};
use xtask::{Fault, Relay, Trigger};

use crate::failover::{unchecked, warm};
use crate::transfers::Load;

const KIND: Kind = Kind::MariaDb;

/// A cluster is slow to start, so the tests take turns on one, and leave it whole.
async fn cluster() -> MutexGuard<'static, Galera> {
    static CLUSTER: LazyLock<Mutex<Galera>> = LazyLock::new(|| Galera::start().unwrap().into());
    let cluster = CLUSTER.lock().await;
    cluster.wait_until_synced().unwrap();
    cluster
}

/// A second connection that sees all that any node has committed.
async fn observer(cluster: &Galera, node: usize) -> Observer {
    let observer = Observer::connect(KIND, &cluster.node(node).url()).await.unwrap();
    observer.run("SET wsrep_sync_wait = 7").await.unwrap();
    observer
}

/// A table that is written through the first node, and observed on the last.
async fn fixture(cluster: &Galera) -> Fixture {
    let mut fixture = Fixture::at(KIND, &cluster.node(0).url()).await;
    fixture.observer = observer(cluster, 2).await.into();
    fixture
}

/// A URL of all three nodes, beginning with `first`.
fn url(cluster: &Galera, first: usize) -> String {
    url_with_ports(cluster.node(0), &[0, 1, 2].map(|at| cluster.node((first + at) % 3).port()))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_suite_passes() {
    let cluster = cluster().await;
    // The suite clears the table through its second connection, so that is on the same node.
    let fixture = Fixture::at(KIND, &cluster.node(0).url()).await;
    let report = conformance::run(&fixture).await.unwrap();
    assert_eq!((report.as_recorded, report.unsupported), (1996, 0));
    cluster.wait_until_synced().unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn what_a_savepoint_undoes_reaches_no_other_node() {
    let cluster = cluster().await;
    let fixture = fixture(&cluster).await;
    let nested = TxDefinition::new().propagation(Propagation::Nested);
    let undo = async |id| {
        let twice = async { fixture.insert(id).await.and(fixture.insert(id).await) };
        assert!(fixture.db.run(nested, twice).await.unwrap_err().is_unique_violation());
    };
    let body = async {
        undo(1).await;
        fixture.db.run(nested, fixture.insert(2)).await?;
        undo(3).await;
        fixture.insert(4).await
    };
    fixture.db.transaction(body).await.unwrap();
    assert_eq!(fixture.stored().await, [2, 4]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rollbacks_to_savepoints_from_before_any_write_break_no_node() {
    let cluster = cluster().await;
    let fixture = fixture(&cluster).await;
    let (db, nested) = (&fixture.db, TxDefinition::new().propagation(Propagation::Nested));
    let serializable = TxDefinition::new().isolation(Isolation::Serializable);
    let mut ids = 1..;
    for definition in [TxDefinition::new(), serializable] {
        for (first, id) in ["nothing", "no table", "a loan"].into_iter().zip(&mut ids) {
            let body = async {
                match first {
                    "no table" => _ = db.served_by().await?,
                    "a loan" => drop(db.connection().await?),
                    _ => {}
                }
                let twice = async { fixture.insert(id).await.and(fixture.insert(id).await) };
                db.run(nested, db.run(nested, twice)).await.unwrap_err();
                fixture.insert(id).await
            };
            db.run(definition, body).await.unwrap();
        }
    }
    assert_eq!(fixture.stored().await, [1, 2, 3, 4, 5, 6]);
}

/// Two writers of one row, on different nodes.
struct Contest {
    fixture: Fixture,
    /// On the node of the fixture's data source.
    local: Observer,
}

impl Contest {
    async fn new(cluster: &Galera) -> Self {
        let fixture = fixture(cluster).await;
        fixture.insert(0).await.unwrap();
        Self { fixture, local: observer(cluster, 0).await }
    }

    fn add(&self, amount: i64) -> String {
        format!("UPDATE {} SET value = value + {amount} WHERE id = 0", self.fixture.table)
    }

    /// Commits on the other node, and waits until this one has applied that.
    async fn lose(&self) {
        self.fixture.observer.run(&self.add(100)).await.unwrap();
        self.value().await;
    }

    async fn value(&self) -> i64 {
        let sql = format!("SELECT value FROM {} WHERE id = 0", self.fixture.table);
        self.local.numbers(&sql).await.unwrap()[0]
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_conflict_at_commit_is_retried() {
    let cluster = cluster().await;
    let contest = Contest::new(&cluster).await;
    let (db, finished) = (&contest.fixture.db, Cell::new(0));
    let body = async || {
        db.execute(&contest.add(1)).await?;
        if finished.replace(finished.get() + 1) == 0 {
            contest.lose().await;
        }
        Ok::<_, Error>(())
    };

    let error = db.transaction(body()).await.unwrap_err();
    assert_eq!((error.kind(), error.vendor_code()), (ErrorKind::Conflict, Some(1213)));
    assert_eq!((finished.take(), contest.value().await), (1, 100));

    db.retry(TxDefinition::new(), RetryPolicy::new(), || body()).await.unwrap();
    assert_eq!((finished.take(), contest.value().await), (2, 201));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_transaction_that_another_node_ends_keeps_nothing_whatever_comes_next() {
    let cluster = cluster().await;
    let contest = Contest::new(&cluster).await;
    let (fixture, db) = (&contest.fixture, &contest.fixture.db);
    let nested = TxDefinition::new().propagation(Propagation::Nested);
    let own = || Error::new(ErrorKind::Unsupported, "the body's own error");
    let nexts = ["statement", "savepoint", "undo", "native", "loan", "rollback"];
    for (next, lost) in nexts.into_iter().zip(1..) {
        let runs = Cell::new(0);
        let body = || async {
            runs.set(runs.get() + 1);
            fixture.insert(1).await?;
            db.execute(&contest.add(1)).await?;
            if runs.get() > 1 {
                return Err(own());
            }
            let insert = format!("INSERT INTO {} (id) VALUES (2)", fixture.table);
            match next {
                "undo" => drop(
                    db.run(nested, async {
                        fixture.insert(2).await?;
                        contest.lose().await;
                        Err::<(), _>(own())
                    })
                    .await,
                ),
                "native" | "loan" => {
                    let mut native = db.connection().await?;
                    contest.lose().await;
                    if next == "native" {
                        native.run(&insert).await.unwrap_err();
                    }
                }
                _ => contest.lose().await,
            }
            match next {
                "rollback" => return Err(own()),
                "savepoint" => drop(db.run(nested, fixture.insert(2)).await),
                _ => drop(fixture.insert(2).await),
            }
            let _ = fixture.insert(3).await;
            Ok(())
        };
        let error = db.retry(TxDefinition::new(), RetryPolicy::new(), body).await.unwrap_err();
        assert_eq!(error.to_string(), own().to_string(), "{next}");
        assert_eq!(runs.get(), if next == "rollback" { 1 } else { 2 }, "{next}");
        assert_eq!(
            (fixture.stored().await, contest.value().await),
            (vec![0], lost * 100),
            "{next}"
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_node_that_is_not_ready_is_left_for_one_that_is() {
    let cluster = cluster().await;
    let (fixture, node) = (fixture(&cluster).await, cluster.node(0));
    let ways = [
        ("wsrep_reject_queries = ALL", "ON", "wsrep_reject_queries = NONE"),
        (
            "wsrep_provider_options = 'gmcast.isolate=1'",
            "OFF",
            "wsrep_provider_options = 'gmcast.isolate=0'",
        ),
    ];
    for (id, (leave, ready, come_back)) in (1..).zip(ways) {
        let fixture = fixture.with(unchecked(KIND, &url(&cluster, 0)).await);
        let alone = fixture.with(unchecked(KIND, &node.url()).await);
        warm(&fixture.db).await;
        let interrupted = alone.db.begin(TxDefinition::new()).await.unwrap();
        interrupted.scope(alone.db.served_by()).await.unwrap();

        node.sql(&format!("SET GLOBAL {leave}")).unwrap();
        node.wait_for("SHOW STATUS LIKE 'wsrep_ready'", &format!("wsrep_ready\t{ready}")).unwrap();
        let refused = interrupted.scope(alone.insert(9)).await;
        let body = async { fixture.insert(id).await.and(fixture.db.served_by().await) };
        let moved = fixture.db.transaction(body).await;
        let fresh = connect!(KIND, url(&cluster, 0));
        let fresh = async { fresh?.served_by().await }.await;
        node.sql(&format!("SET GLOBAL {come_back}")).unwrap();

        let error = refused.unwrap_err();
        assert_eq!((error.kind(), error.vendor_code()), (ErrorKind::Connection, Some(1047)));
        assert_eq!([moved.unwrap(), fresh.unwrap()], [cluster.node(1).port(); 2], "{leave}");
        eventually("the node serves again", async || alone.db.served_by().await.is_ok()).await;
        cluster.wait_until_synced().unwrap();
    }
    assert_eq!(fixture.stored().await, [1, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn transfers_through_every_node_survive_the_loss_of_one() {
    let cluster = cluster().await;
    let mut sources = Vec::new();
    for first in 0..3 {
        sources.extend(vec![connect!(KIND, url(&cluster, first)).unwrap(); 2]);
    }
    // Keeps to the node that is killed, so that it serves again after it has rejoined.
    sources.push(connect!(KIND, cluster.node(1).url()).unwrap());
    let load = Load::start(&observer(&cluster, 0).await, sources).await;
    let progress = async |nodes: &[usize]| {
        for node in nodes {
            load.progress_on(cluster.node(*node).port()).await;
        }
    };

    progress(&[0, 1, 2]).await;
    cluster.kill(1).unwrap();
    progress(&[0, 2]).await;
    cluster.rejoin(1).unwrap();
    progress(&[1, 0, 2]).await;

    let ledger = load.stop().await;
    for node in 0..3 {
        ledger.audit(&observer(&cluster, node).await).await;
    }
}

/// The fence goes to another node than the COMMIT did, where no row lock holds it up.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_can_be_a_coordinators_home_but_no_member() {
    let cluster = cluster().await;
    let (galera, other) =
        (Site::over(fixture(&cluster).await).await, Site::new(Kind::Postgres).await);
    let refused =
        Coordinator::builder("shop", &other.db).member("cluster", &galera.db).start().await;
    assert!(fails(refused, ErrorKind::Unsupported).to_string().contains("Galera"));

    let relay = Relay::start(KIND.engine(), &galera.url).unwrap();
    let home = connect!(KIND, relay.url()).unwrap();
    let builder = Coordinator::builder("shop", &home).member("other", &other.db);
    let (shop, mut stored) = (builder.recovery_interval(NEVER).start().await.unwrap(), Vec::new());
    for id in 0..12 {
        let trigger = if id % 2 == 0 { Trigger::answer_to } else { Trigger::request };
        let told = shop.transaction(async {
            home.insert(&galera.table, id).await.and(other.insert(id).await)?;
            relay.inject(trigger("COMMIT"), Fault::Cut);
            relay.redirect(cluster.node((id as usize + 1) % 3).port());
            Ok::<_, Error>(())
        });
        assert_eq!(
            told.await.map_err(|it| it.kind()),
            if id % 2 == 0 { Ok(()) } else { Err(ErrorKind::Connection) }
        );
        stored.extend((id % 2 == 0).then_some(id));
    }
    assert_eq!([galera.stored().await, other.stored().await], [&*stored; 2]);
}
