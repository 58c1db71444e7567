//! Postgres sessions under a constant rain of `pg_cancel_backend`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::{join_all, try_join_all};
use txscope::{Error, ErrorKind};

use crate::rig::{Driver, NESTED, NO_ROWS, Pool, Rig, declined, is_declined};

each!([postgres] twenty_thousand_rolled_back_writes_leave_nothing, nor_do_as_many_joined_ones);
each!([postgres, from_pool] commits_are_reported_truly);

const TASKS: i64 = 4;
/// Fewer cancelled statements than this would prove little, so a run goes on until it has them.
const MIN_HITS: usize = 25;

struct Storm {
    is_over: Arc<AtomicBool>,
    task: tokio::task::JoinHandle<()>,
}

impl Storm {
    /// It strikes only the sessions of `rig`.
    async fn start(rig: &Rig) -> Self {
        let (observer, is_over) = (rig.another_observer().await, Arc::new(AtomicBool::new(false)));
        let sql = format!(
            "SET client_min_messages = error; \
             SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity, generate_series(1, 25) \
             WHERE application_name = '{}'",
            rig.table
        );
        let stop = Arc::clone(&is_over);
        let task = tokio::spawn(async move {
            while !stop.load(SeqCst) {
                observer.run(&sql).await.unwrap();
            }
        });
        Self { is_over, task }
    }

    async fn end(self) {
        self.is_over.store(true, SeqCst);
        self.task.await.unwrap();
    }
}

fn was_cancelled(error: &Error) -> bool {
    error.sqlstate() == Some("57014")
}

/// Has each task call `work` with rows of its own, until `goal` calls and enough hits in all.
async fn weather(rig: &Rig, goal: usize, work: impl AsyncFn(i64) -> Result<(), Error>) -> usize {
    let storm = Storm::start(rig).await;
    let (done, hits) = (std::cell::Cell::new(0), std::cell::Cell::new(0));
    let task = async |first| {
        for row in (first..1_000_000).step_by(TASKS as usize) {
            if done.get() >= goal && hits.get() >= MIN_HITS {
                return;
            }
            match work(row).await {
                Ok(()) => done.set(done.get() + 1),
                Err(error) => hits.set(hits.get() + usize::from(was_cancelled(&error))),
            }
        }
        panic!("{done:?} calls went through, and {hits:?} were cancelled");
    };
    join_all((0..TASKS).map(task)).await;
    storm.end().await;
    hits.get()
}

async fn twenty_thousand_rolled_back_writes_leave_nothing(driver: Driver) {
    let rig = Rig::new(driver, Pool::of(TASKS as usize, 0)).await.direct().await;
    // A write counts only if the server confirmed it before it was rolled back.
    let hits = weather(&rig, 20_000, async |row| {
        let body = async { rig.insert(row).await.and(Err(declined())) };
        let result = rig.db.transaction(body).await;
        if is_declined(&result) { Ok(()) } else { result }
    });
    println!("{} statements were cancelled", hits.await);
    assert_eq!(rig.aftermath().await, NO_ROWS);
}

/// A cancel that hits BEGIN must not let those behind the first statement commit by themselves.
async fn nor_do_as_many_joined_ones(driver: Driver) {
    let rig = Rig::new(driver, Pool::of(TASKS as usize, 0)).await.direct().await;
    let hits = weather(&rig, 5_000, async |n| {
        let inserts = join_all((0..4).map(|at| rig.insert(4 * n + at)));
        let body = async { inserts.await.into_iter().chain([Err(declined())]).collect() };
        let result = rig.db.transaction(body).await;
        if is_declined(&result) { Ok(()) } else { result }
    });
    println!("{} transactions were cancelled", hits.await);
    assert_eq!(rig.aftermath().await, NO_ROWS);
}

/// Ignores errors, so only the engine can keep a false `Ok` from the caller.
async fn careless_body(rig: &Rig, n: i64, written: &mut Vec<i64>) -> Result<(), Error> {
    // Every other body has a twin for each row, which is awaited beside it.
    let ids = |id: i64| [id, -id - 1].into_iter().take(if n % 2 == 0 { 1 } else { 2 });
    let insert = async |id| rig.insert(id).await.map(|()| id);
    written.extend(join_all(ids(3 * n).map(insert)).await.into_iter().flatten());
    let nested = rig.db.run(NESTED, try_join_all(ids(3 * n + 1).map(insert)));
    written.extend(nested.await.into_iter().flatten());
    if n % 5 == 1 {
        let undone = async { rig.insert(3 * n + 2).await.and(Err::<(), _>(declined())) };
        rig.db.run(NESTED, undone).await.unwrap_err();
    }
    Ok(())
}

async fn commits_are_reported_truly(driver: Driver) {
    let rig = Rig::new(driver, Pool::of(TASKS as usize, 0)).await.direct().await;
    let told = std::cell::RefCell::new((BTreeSet::new(), Vec::new()));
    let hits = weather(&rig, 2_000, async |n| {
        let mut rows = Vec::new();
        let result = if n % 5 == 0 {
            rows.push(3 * n);
            rig.insert(3 * n).await
        } else {
            rig.db.transaction(careless_body(&rig, n, &mut rows)).await
        };
        match &result {
            Ok(()) => told.borrow_mut().0.extend(rows),
            Err(error) if error.kind() == ErrorKind::CommitUnknown => {
                told.borrow_mut().1.push(rows)
            }
            Err(_) => {}
        }
        result
    })
    .await;
    let (mut expected, unknown) = told.into_inner();
    println!("{driver:?}: {hits} were cancelled, and {} are unknown", unknown.len());
    let stored = BTreeSet::from_iter(rig.aftermath().await);
    expected
        .extend(unknown.iter().filter(|rows| rows.iter().any(|it| stored.contains(it))).flatten());
    assert_eq!(Vec::from_iter(stored.symmetric_difference(&expected)), [&0; 0]);
}
