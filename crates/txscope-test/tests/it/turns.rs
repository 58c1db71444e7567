//! Statements that share a connection with futures that are slow, dropped or never polled again.

use std::pin::pin;

use futures::future::{join, select, try_join_all};
use futures::{FutureExt, StreamExt, stream};
use txscope_core::driver::Settings;
use txscope_core::{Error, ErrorKind};
use txscope_test::Call::*;
use txscope_test::{Fault, Mock, StatementStyle};

use crate::support::*;

fn slow(db: &Mock, rows: impl IntoIterator<Item = i64>) {
    rows.into_iter().for_each(|row| db.inject(Insert(row), Fault::delay(secs(1))));
}

#[test]
fn a_buffered_stream_takes_no_longer_than_its_statements() {
    for style in [StatementStyle::Owned, StatementStyle::Prepared] {
        test(async |db, time| {
            let db = &db.clone().with_statement_style(style);
            slow(db, (1..=10).chain(11..=20));
            db.transaction(async {
                let mut rows = stream::iter(1..=10)
                    .map(|row| db.insert(row).map(move |it| it.map(|()| row)))
                    .buffered(3);
                while let Some(row) = rows.next().await {
                    db.insert(row? + 10).await?;
                }
                ok().await
            })
            .await?;
            assert_eq!((time.elapsed(), db.committed().len()), (secs(20), 20));
            Ok(())
        });
    }
}

#[test]
fn joined_statements_keep_their_order_when_each_is_prepared_first() {
    test(async |db, _| {
        let db = &db.clone().with_statement_style(StatementStyle::Prepared);
        db.inject(Acquire, Fault::delay(secs(1)));
        slow(db, 0..50);
        db.transaction(try_join_all((0..50).map(|row| db.insert(row)))).await?;
        let inserts = db.journal().into_iter().filter(|call| matches!(call, Insert(_)));
        assert!(inserts.eq((0..50).map(Insert)));
        Ok(())
    });
}

#[test]
fn a_refusal_lets_the_failure_behind_it_be_heard_first() {
    for style in [StatementStyle::Owned, StatementStyle::Prepared] {
        test(async |db, time| {
            let db = &db.clone().with_statement_style(style);
            db.inject(Insert(1), Fault::conflict().after(secs(1)));
            let body = async {
                let (mut failed, mut refused) = (pin!(db.insert(1)), pin!(db.insert(2)));
                select(join(&mut failed, &mut refused), time.sleep(secs(1) / 2)).await;
                time.sleep(secs(1)).await;
                // A join that rotates may poll it last in one round, and first in the next.
                assert!(drop_after(2, &mut refused).await.is_none());
                fails(refused.await, ErrorKind::RollbackOnly);
                failed.await
            };
            fails(db.transaction(body).await, ErrorKind::Conflict);
            Ok(())
        });
    }
}

#[test]
fn a_nested_scope_that_was_woken_and_is_never_polled_blocks_nobody() {
    test(async |db, _| {
        slow(db, [1]);
        db.transaction(async {
            let mut left = Box::pin(db.run(NESTED, db.insert(2)));
            let (first, _) = join(db.insert(1), drop_after(1, &mut left)).await;
            first.and(db.insert(3).await)
        })
        .await?;
        assert_eq!(db.committed(), [1, 3]);
        Ok(())
    });
}

#[test]
fn a_queue_that_moves_is_not_waited_for_in_vain() {
    test_with(Settings::new().acquire_timeout(secs(3)), async |db, time| {
        slow(db, 0..10);
        db.transaction(try_join_all((0..10).map(|row| db.insert(row)))).await?;
        assert_eq!((time.elapsed(), db.committed().len()), (secs(10), 10));
        Ok(())
    });
}

#[test]
fn a_statement_whose_answer_is_never_read_is_not_committed() {
    test(async |db, _| {
        slow(db, [1]);
        let body = async {
            let mut left = Box::pin(db.insert(1));
            drop_after(1, &mut left).await;
            db.insert(2).await
        };
        mentions(&fails(db.transaction(body).await, ErrorKind::UnexpectedRollback), &["dropped"]);
        assert_eq!(db.committed(), []);
        Ok(())
    });
}

#[test]
fn a_statement_that_is_dropped_before_it_is_sent_aborts_only_with_abort_on_error() {
    for (abort, rows) in [(false, vec![1]), (true, vec![])] {
        test_with(Settings::new().abort_on_error(abort), async |db, _| {
            slow(db, [1]);
            let in_the_queue =
                join(db.insert(1), drop_after(1, db.insert(2))).map(|_| Ok::<_, Error>(()));
            assert_eq!(
                (db.transaction(in_the_queue).await.is_err(), db.committed()),
                (abort, rows.clone())
            );

            db.clear();
            db.inject(Acquire, Fault::delay(secs(1)));
            let at_the_pool = drop_after(1, db.insert(2)).then(|_| db.insert(1));
            assert_eq!((db.transaction(at_the_pool).await.is_err(), db.committed()), (abort, rows));
            Ok(())
        });
    }
}

#[test]
fn a_nested_scope_that_times_out_has_rolled_back_when_it_returns() {
    test(async |db, time| {
        let db = &db.clone().interrupting();
        db.inject(Insert(1), Fault::delay(secs(30)).taking_effect());
        db.transaction(async {
            fails(db.run(NESTED.timeout(secs(1)), db.insert(1)).await, ErrorKind::Timeout);
            assert!(db.journal().ends_with(&[Insert(1), Interrupt, RollbackToSavepoint]));
            db.insert(2).await
        })
        .await?;
        assert_eq!((time.elapsed(), db.committed()), (secs(1), vec![2]));
        Ok(())
    });
}

#[test]
fn a_nested_scope_that_times_out_before_the_transaction_has_begun_costs_nothing() {
    for call in [Acquire, Begin] {
        test(async |db, _| {
            db.inject(call, Fault::delay(secs(30)));
            db.transaction(async {
                fails(db.run(NESTED.timeout(secs(1)), db.insert(1)).await, ErrorKind::Timeout);
                db.insert(2).await
            })
            .await?;
            assert_eq!(db.committed(), [2]);
            Ok(())
        });
    }
}

#[test]
fn a_transaction_that_is_dropped_inside_a_nested_scope_keeps_its_connection() {
    test(async |db, _| {
        db.inject(RollbackToSavepoint, Fault::delay(secs(1)));
        drop_after(1, db.transaction(db.run(NESTED, insert_and_hang(db, 1)))).await;
        drop_after(1, db.transaction(db.run(NESTED, insert_and_fail(db, 1)))).await;
        db.close().await?;
        let count = |call| db.journal().into_iter().filter(|it| *it == call).count();
        assert_eq!([Rollback, Release, Discard].map(count), [2, 2, 0]);
        Ok(())
    });
}

#[test]
fn a_chain_of_hooks_under_a_suspended_transaction_is_no_deeper_than_its_first_link() {
    fn link(db: Mock, row: i64) -> futures::future::BoxFuture<'static, Result<(), Error>> {
        Box::pin(async move {
            let body = async {
                if row < 300 {
                    db.after_commit(link(db.clone(), row + 1)).await;
                }
                db.insert(row).await
            };
            db.run(NEW, body).await
        })
    }
    test(async |db, _| {
        db.transaction(link(db.clone(), 1)).await?;
        assert_eq!(db.committed().len(), 300);
        Ok(())
    });
}
