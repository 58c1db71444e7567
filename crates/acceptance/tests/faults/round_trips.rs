//! Round trips on warm connections, counted on the wire.

use futures::FutureExt;
use futures::future::LocalBoxFuture;
use txscope::{Error, Isolation, TxDefinition};
use xtask::fixtures::{Observer, eventually};

use self::Step::{Nested, RequiresNew, Statement, Transaction};
use crate::rig::{Driver, NESTED, Pool, REQUIRES_NEW, Rig};

each!([postgres, from_pool, mariadb]
    a_transaction_adds_one_trip_or_two_on_a_users_pool,
    an_empty_transaction_costs_nothing,
    no_name_is_ever_sent,
    a_statement_outside_a_transaction_costs_one_trip,
    no_workload_costs_more_than_a_hand_written_client,
);
each!([mariadb] alternating_work_keeps_the_saving_where_the_pool_has_room);
each!([postgres] options_and_a_successful_savepoint_add_nothing);

#[derive(Clone, Copy, Debug)]
enum Step<'a> {
    Statement,
    Transaction(&'a [Step<'a>]),
    Nested(&'a [Step<'a>]),
    RequiresNew(&'a [Step<'a>]),
}

/// Often enough for a trip that only some runs pay to show.
const RUNS: usize = 10;

fn statement(rig: &Rig) -> String {
    format!("INSERT INTO {0} (id) SELECT id FROM {0} WHERE id < 0", rig.table)
}

fn run<'a>(rig: &'a Rig, steps: &'a [Step<'a>]) -> LocalBoxFuture<'a, Result<(), Error>> {
    let all = async move {
        for step in steps {
            match step {
                Statement => rig.db.execute(&statement(rig)).await.map(drop),
                Transaction(steps) => rig.db.transaction(run(rig, steps)).await,
                Nested(steps) => rig.db.run(NESTED, run(rig, steps)).await,
                RequiresNew(steps) => rig.db.run(REQUIRES_NEW, run(rig, steps)).await,
            }?;
        }
        Ok(())
    };
    all.boxed_local()
}

/// The same work on plain connections: one request for each command, and no ping or reset.
async fn by_hand(rig: &Rig, clients: &[Observer], steps: &[Step<'_>]) {
    for step in steps {
        let (clients, begin, steps, end) = match step {
            Statement => {
                clients[0].run(&statement(rig)).await.unwrap();
                continue;
            }
            Transaction(steps) => (clients, "BEGIN", steps, "COMMIT"),
            Nested(steps) => (clients, "SAVEPOINT a", steps, "RELEASE SAVEPOINT a"),
            RequiresNew(steps) => (&clients[1..], "BEGIN", steps, "COMMIT"),
        };
        clients[0].run(begin).await.unwrap();
        Box::pin(by_hand(rig, clients, steps)).await;
        clients[0].run(end).await.unwrap();
    }
}

/// The trips of [`RUNS`] runs, after as many to warm up.
async fn trips(rig: &Rig, work: impl AsyncFn()) -> usize {
    for _ in 0..2 {
        rig.relay().reset();
        for _ in 0..RUNS {
            work().await;
        }
    }
    rig.relay().round_trips()
}

async fn trips_of(rig: &Rig, steps: &[Step<'_>]) -> usize {
    trips(rig, async || run(rig, steps).await.unwrap()).await
}

async fn a_transaction_adds_one_trip_or_two_on_a_users_pool(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    let added = if driver == Driver::FromPool { 2 } else { 1 };
    for n in [1, 2, 5] {
        assert_eq!(trips_of(&rig, &[Transaction(&vec![Statement; n])]).await, (n + added) * RUNS);
    }
}

async fn an_empty_transaction_costs_nothing(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    trips_of(&rig, &[Transaction(&[]), Transaction(&[Nested(&[]), RequiresNew(&[])])]).await;
    assert_eq!(rig.relay().messages(), 0);
}

async fn no_name_is_ever_sent(driver: Driver) {
    const NAME: &str = "label'; --";
    let rig = Rig::new(driver, Pool::ONE).await;
    let undone = async { rig.insert(1).await.and(rig.insert(1).await) };
    let body = async {
        rig.db.run(NESTED.name(NAME), undone).await.unwrap_err();
        rig.insert(2).await
    };
    rig.db.run(TxDefinition::new().name(NAME), body).await.unwrap();
    let wire: String = rig.relay().transcript().iter().map(ToString::to_string).collect();
    assert!(wire.contains("ROLLBACK TO SAVEPOINT") && !wire.contains("label"), "{wire}");
    assert_eq!(rig.stored().await, [2]);
}

async fn a_statement_outside_a_transaction_costs_one_trip(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    assert_eq!(trips_of(&rig, &[Statement]).await, RUNS);
}

async fn alternating_work_keeps_the_saving_where_the_pool_has_room(driver: Driver) {
    let alternating = [Statement, Transaction(&[Statement])];
    for (size, each) in [(2, 3), (1, 4)] {
        let rig = Rig::new(driver, Pool::of(size, 2)).await;
        // The second connection is opened on the side, and is not waited for.
        eventually("a full pool", async || {
            run(&rig, &alternating).await.unwrap();
            rig.db.pool_status().idle >= size
        })
        .await;
        assert_eq!(trips_of(&rig, &alternating).await, each * RUNS, "a pool of {size}");
        assert_eq!(rig.db.pool_status().idle, size);
    }
}

async fn options_and_a_successful_savepoint_add_nothing(driver: Driver) {
    let rig = Rig::new(driver, Pool::ONE).await;
    let serializable = TxDefinition::new().isolation(Isolation::Serializable);
    let read_only = TxDefinition::new().read_only(true);
    for definition in [serializable, read_only, serializable.read_only(true)] {
        let read = async || _ = rig.db.run(definition, rig.session()).await.unwrap();
        assert_eq!(trips(&rig, read).await, 2 * RUNS, "{definition:?}");
    }
    let twice = Nested(&[Statement, Nested(&[Statement])]);
    assert_eq!(trips_of(&rig, &[Transaction(&[twice, Statement, twice])]).await, 6 * RUNS);
}

async fn no_workload_costs_more_than_a_hand_written_client(driver: Driver) {
    const ONE: Step<'_> = Transaction(&[Statement]);
    const NESTING: Step<'_> = Transaction(&[Statement, Nested(&[Statement]), Statement]);
    const SUSPENDING: Step<'_> = Transaction(&[Statement, RequiresNew(&[Statement])]);
    let workloads: [(_, &[_]); 7] = [
        ("alternating", &[Statement, ONE]),
        ("alternating in pairs", &[Statement, Statement, ONE, ONE]),
        ("mostly transactions", &[Statement, ONE, ONE, ONE, ONE]),
        ("nested", &[NESTING]),
        ("requires new", &[SUSPENDING]),
        ("alternating with nested", &[Statement, NESTING]),
        ("all of them", &[Statement, ONE, Statement, NESTING, Statement, SUSPENDING]),
    ];
    let base = Rig::new(driver, Pool::of(2, 0)).await;
    let connect = async || Observer::connect(base.kind, &base.relay().url()).await.unwrap();
    let clients = [connect().await, connect().await];
    for (name, steps) in workloads {
        let rig = base.reopen().await;
        let ours = trips_of(&rig, steps).await;
        let theirs = trips(&rig, async || by_hand(&rig, &clients, steps).await).await;
        println!("{driver:?}, {name}: {ours} trips in {RUNS} runs, and {theirs} by hand");
        assert!(ours <= theirs, "{name}: {ours} against {theirs}");
    }
}
