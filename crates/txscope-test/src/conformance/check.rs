//! Assertions that return an error, so that one failing case does not hide the next.

use std::fmt::Debug;
use std::future::{Future, pending};
use std::panic::{AssertUnwindSafe, Location};
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};
use txscope_core::{BoxError, Error, ErrorKind, Propagation, TxDefinition};

use super::Subject;

pub(super) type Check<T = ()> = Result<T, BoxError>;

/// Generous for a busy machine, and well short of [`Subject::slow_statement`].
const CASE_LIMIT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const POLLS: u32 = 2000;

#[track_caller]
pub(super) fn equal<A: PartialEq<E> + Debug, E: Debug>(actual: A, expected: E) -> Check {
    let at = Location::caller();
    let mismatch = || format!("expected {expected:?}, got {actual:?} at {at}").into();
    (actual == expected).then_some(()).ok_or_else(mismatch)
}

#[track_caller]
pub(super) fn fails<T>(result: Result<T, Error>, kind: ErrorKind) -> Check<Error> {
    let at = Location::caller();
    match result {
        Err(error) if error.kind() == kind => Ok(error),
        other => Err(format!("expected {kind:?}, got {:?} at {at}", other.map(drop)).into()),
    }
}

/// Keeps a hang or a panic in a driver from taking the other results with it.
pub(super) async fn bounded<T>(
    db: &impl Subject,
    case: impl Future<Output = Check<T>>,
) -> Check<T> {
    let case = AssertUnwindSafe(case).catch_unwind();
    match select(pin!(case), pin!(sleep(db, CASE_LIMIT))).await {
        Either::Left((result, _)) => result.unwrap_or_else(|_| Err("it panicked".into())),
        Either::Right(_) => Err(format!("it did not end in {CASE_LIMIT:?}").into()),
    }
}

/// Waits for clean-up in the background to give every connection back.
pub(super) async fn at_rest(db: &impl Subject) -> Check {
    for _ in 0..POLLS {
        if db.data_source().pool_status().in_use == 0 {
            return Ok(());
        }
        sleep(db, POLL_INTERVAL).await;
    }
    Err(format!("a connection has leaked: {:?}", db.data_source().pool_status()).into())
}

/// Sleeps by the data source's own clock, which may be virtual.
pub(super) async fn sleep(db: &impl Subject, duration: Duration) {
    let definition = TxDefinition::from(Propagation::NotSupported).timeout(duration);
    let _ = db.data_source().run(definition, pending::<Result<(), Error>>()).await;
}
