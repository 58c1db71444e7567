//! Nested scopes that time out just as their statements end, so that cancels race with answers.
//!
//! `TXSCOPE_STORM=20000` sets how many transactions each database gets.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::task::JoinSet;
use txscope::{Error, ErrorKind};
use xtask::fixtures::Kind;

use crate::rig::{Driver, NESTED, Pool, Rig, bounded};

each!([postgres, mariadb, sqlite] a_timeout_costs_its_own_savepoint_and_nothing_else);

const TASKS: usize = 4;

/// Keeps the server busy for about so many quarters of a millisecond, and checks that nothing cut
/// it short: a MariaDB `SLEEP` that is killed may give 1 in place of an error.
async fn linger(rig: &Rig, quarters: u32) -> Result<(), Error> {
    let seconds = f64::from(quarters) / 4_000.0;
    let sql = match rig.kind {
        Kind::Postgres => format!("SELECT 0::bigint FROM (SELECT pg_sleep({seconds})) slept"),
        Kind::MariaDb | Kind::MySql => format!("SELECT SLEEP({seconds})"),
        Kind::Sqlite => format!(
            "WITH RECURSIVE n(i) AS (SELECT {} UNION ALL SELECT i - 1 FROM n WHERE i > 0) \
             SELECT min(i) FROM n",
            quarters * 250
        ),
    };
    assert_eq!(rig.db.numbers(&sql).await?, [0], "a cancel hit a statement that was still wanted");
    Ok(())
}

/// What a transaction's caller was told.
struct Told {
    /// Its nested scope was in time.
    is_kept: bool,
    rows: Vec<i64>,
}

/// Writes up to four rows from `4n`, the middle two in a nested scope with a limit near `pace`.
async fn transaction(rig: &Rig, n: i64, pace: Duration) -> Result<Told, Error> {
    let mut random = fastrand::Rng::with_seed(n.cast_unsigned());
    let (limit, inside, after) =
        (pace.mul_f64(0.5 + random.f64()), random.u32(1..12), random.u32(0..4));
    let step = async {
        let steps = (rig.insert(4 * n + 1), linger(rig, inside), rig.insert(4 * n + 2));
        // On Postgres the others are then in flight behind the one that a cancel is meant for.
        if n % 8 < 4 {
            return futures::try_join!(steps.1, steps.0, steps.2).map(drop);
        }
        steps.0.await?;
        steps.1.await?;
        steps.2.await
    };
    let body = async {
        rig.insert(4 * n).await?;
        let is_kept = match rig.db.run(NESTED.timeout(limit), step).await {
            Ok(()) => true,
            Err(error) if error.kind() == ErrorKind::Timeout => false,
            Err(error) => return Err(error),
        };
        let mut rows = if is_kept { vec![4 * n, 4 * n + 1, 4 * n + 2] } else { vec![4 * n] };
        // Each of these is in turn the first thing that a late cancel would meet, as is COMMIT.
        if after > 1 {
            linger(rig, after).await?;
        }
        if after > 0 {
            rig.insert(4 * n + 3).await?;
            rows.push(4 * n + 3);
        }
        Ok(Told { is_kept, rows })
    };
    rig.db.transaction(body).await
}

async fn a_timeout_costs_its_own_savepoint_and_nothing_else(driver: Driver) {
    let total: usize = std::env::var("TXSCOPE_STORM").map_or(1_000, |it| it.parse().unwrap());
    let rig = Rig::new(driver, Pool::of(TASKS, 0)).await.direct().await;
    let mut tasks = JoinSet::new();
    for first in 0..TASKS {
        let rig = rig.clone();
        tasks.spawn(async move {
            let (mut pace, mut told) = (Duration::from_millis(2), Vec::new());
            for n in (first..total).step_by(TASKS).map(|n| i64::try_from(n).unwrap()) {
                let result = bounded(transaction(&rig, n, pace)).await;
                let it = result.unwrap_or_else(|error| panic!("transaction {n}: {error}"));
                // The limit follows the machine's speed, so that about half the scopes run out.
                pace = if it.is_kept { pace.div_f64(1.1) } else { pace.mul_f64(1.1) };
                told.push(it);
            }
            told
        });
    }
    let told: Vec<_> = tasks.join_all().await.into_iter().flatten().collect();
    let kept = told.iter().filter(|it| it.is_kept).count();
    println!("{driver:?}: {kept} of {total} nested scopes were in time");
    assert!(0 < kept && kept < total, "{kept} of {total} were in time");

    let expected: BTreeSet<_> = told.into_iter().flat_map(|it| it.rows).collect();
    let stored = BTreeSet::from_iter(rig.aftermath().await);
    assert_eq!(Vec::from_iter(stored.symmetric_difference(&expected)), [&0; 0]);
}
