//! The cases besides Spring's programs. Each returns the rows that it expects to have stored.

mod basics;
mod errors;
mod interruption;
mod native;
mod savepoints;

use std::future::Future;

use futures::future::LocalBoxFuture;
use txscope_core::{Error, ErrorKind, Propagation, TxDefinition, TxStatus};

use super::check::{Check, at_rest, bounded, equal};
use super::{Failures, Report, Subject};

pub(super) type Stored = Check<&'static [i64]>;

const NESTED: TxDefinition = TxDefinition::new().propagation(Propagation::Nested);

/// The kind of a body's own error: one that no case can get from the engine.
const PLANNED: ErrorKind = ErrorKind::Config;

pub(super) async fn run(db: &impl Subject, report: &mut Report, failures: &mut Failures) {
    macro_rules! cases {
        ($($module:ident: $($case:ident),+;)+) => {
            [$($((stringify!($case), Box::pin($module::$case(db)) as LocalBoxFuture<'_, _>),)+)+]
        };
    }
    let cases = cases! {
        basics:
            ok_commits,
            err_rolls_back,
            a_statement_outside_any_scope_commits_by_itself,
            an_owner_that_marks_itself_rolls_back_quietly,
            an_ignored_inner_failure_is_an_unexpected_rollback,
            a_manual_transaction_commits_or_rolls_back,
            each_isolation_level_is_given_or_refused,
            context_that_outlives_its_scope_is_refused,
            hooks_follow_the_outcome,
            a_failing_before_commit_hook_rolls_back,
            a_rolled_back_test_leaves_nothing;
        savepoints:
            a_manual_savepoint_can_be_rolled_back_to_twice,
            a_savepoint_is_gone_after_a_rollback_to_an_earlier_one,
            a_released_savepoint_keeps_its_work,
            a_first_statement_under_savepoints_can_be_undone,
            joined_nested_scopes_undo_only_their_own_work,
            joined_statements_take_turns;
        errors:
            a_duplicate_is_a_unique_violation,
            an_ignored_statement_error_means_what_the_database_says,
            a_nested_scope_recovers_from_a_statement_error,
            a_manual_savepoint_recovers_from_a_statement_error,
            the_database_refuses_a_write_in_a_read_only_transaction,
            read_only_holds_without_a_transaction;
        native:
            native_writes_share_the_transactions_fate,
            native_writes_outside_any_scope_commit_by_themselves,
            native_writes_are_undone_with_their_nested_scope,
            a_statement_is_busy_while_the_connection_is_held,
            an_ignored_native_error_means_what_the_database_says,
            the_database_refuses_a_native_write_in_a_read_only_transaction;
        interruption:
            a_timeout_rolls_back,
            a_timeout_rolls_back_while_the_connection_is_held,
            a_timeout_stops_the_statement_and_frees_its_locks,
            a_dropped_scope_rolls_back,
            a_dropped_manual_transaction_rolls_back,
            a_dropped_nested_scope_is_undone_and_its_caller_commits;
    };
    for (name, case) in cases {
        match bounded(db, judge(db, case)).await {
            Ok(()) => report.cases += 1,
            Err(problem) => failures.add(name, problem),
        }
    }
}

pub(super) async fn judge(db: &impl Subject, case: impl Future<Output = Stored>) -> Check {
    const PROBE: i64 = 1000;

    db.clear().await?;
    let (expected, rested) = (case.await, at_rest(db).await);
    let expected = expected?;
    rested?;
    // This would be lost or refused on a connection that kept a transaction or its options.
    db.insert(PROBE).await.map_err(|error| format!("a later write failed: {error}"))?;
    equal(db.committed().await?, [expected, &[PROBE]].concat())
}

fn status(db: &impl Subject) -> Result<TxStatus, Error> {
    let missing = || Error::new(ErrorKind::Completed, "no scope is current");
    db.data_source().status().ok_or_else(missing)
}

fn planned() -> Result<(), Error> {
    Err(Error::new(PLANNED, "the body failed as planned"))
}

async fn insert_and_fail(db: &impl Subject, row: i64) -> Result<(), Error> {
    db.insert(row).await.and_then(|()| planned())
}
