//! What the engine allocates. It is a test of its own, since it replaces the allocator.

use std::future::{pending, poll_fn};
use std::task::Poll;

use allocation_counter::measure;
use futures::FutureExt;
use futures::executor::block_on;
use txscope_core::{Error, Propagation};
use txscope_test::Mock;

const OK: Result<(), Error> = Ok(());

/// The allocations of `work`, once warm, in a transaction that has written.
fn allocations(work: impl Fn(&Mock)) -> u64 {
    let db = Mock::new();
    let body = async {
        db.insert(1).await?;
        work(&db);
        Ok::<_, Error>(measure(|| work(&db)).count_total)
    };
    block_on(db.transaction(body)).unwrap()
}

#[test]
fn a_scope_takes_one_allocation_and_none_within_its_callers_transaction() {
    use Propagation::{Nested, NotSupported, Required, RequiresNew};

    for (propagation, count) in [(Required, 0), (RequiresNew, 1), (NotSupported, 1), (Nested, 0)] {
        let scope = |db: &Mock| db.run(propagation.into(), async { OK }).now_or_never();
        assert_eq!(allocations(|db| scope(db).unwrap().unwrap()), count, "{propagation:?}");
    }
}

#[test]
fn a_look_up_and_a_poll_take_none() {
    assert_eq!(allocations(|db| assert!(db.status().is_some())), 0);
    let polled_often = |db: &Mock| {
        let mut polls = 0..100;
        let body = poll_fn(|_| polls.next().map_or(Poll::Ready(OK), |_| Poll::Pending));
        let mut scope = std::pin::pin!(db.transaction(body));
        while scope.as_mut().now_or_never().is_none() {}
    };
    assert_eq!(allocations(polled_often), 0);
}

/// What `count` open transactions hold, with their futures and timers.
fn bytes_held(count: usize) -> i64 {
    let (db, mut open) = (Mock::new(), Vec::with_capacity(count));
    let held = measure(|| {
        for _ in 0..count {
            let mut transaction = Box::pin(db.transaction(pending::<Result<(), Error>>()));
            assert!(transaction.as_mut().now_or_never().is_none());
            open.push(transaction);
        }
    });
    held.bytes_current
}

#[test]
fn an_open_transaction_holds_under_a_kibibyte_however_many_there_are() {
    let (few, many) = (bytes_held(10_000), bytes_held(100_000));
    assert!(few < 10_000 * 1024, "{few}");
    assert!((many - 10 * few).abs() < many / 100, "{few} and {many}");
}
