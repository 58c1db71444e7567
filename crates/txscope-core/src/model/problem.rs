//! The engine's errors in words: what happened, where, and what to do.

use std::time::Duration;

use super::definition::Isolation;
use super::error::{Error, ErrorKind};
use super::label::Label;
use super::outcome::Ending;

/// A reason why work cannot be kept.
#[derive(Debug)]
pub(crate) enum Objection {
    Marked {
        scope: Label,
        ending: Ending,
        cause: Option<Error>,
    },
    Failed(Error),
    /// An inner scope is still running, so its work may be half done.
    Unfinished,
    /// A before-commit hook called `set_rollback_only`.
    Hook,
}

/// Declares each problem together with the error that it becomes.
macro_rules! problems {
    ($($name:ident $(($($field:ident: $type:ty),+))? => $error:expr,)+) => {
        #[derive(Debug)]
        pub(crate) enum Problem {
            $($name $(($($type),+))?,)+
        }

        impl From<Problem> for Error {
            #[cold]
            fn from(problem: Problem) -> Self {
                match problem {
                    $(Problem::$name $(($($field),+))? => $error,)+
                }
            }
        }
    };
}

macro_rules! say {
    ($kind:ident, $($text:tt)+) => {
        Error::new(ErrorKind::$kind, format!($($text)+))
    };
}

problems! {
    Mandatory => say!(Propagation, "Propagation::Mandatory found no transaction; call it inside \
        one, and carry that into a spawned task with TxContext"),
    Never(owner: Label) => say!(Propagation, "Propagation::Never found transaction {owner}; call \
        it outside, or use Propagation::NotSupported"),
    NotOutermost(owner: Label) => say!(Propagation, "it must be outermost, but runs inside \
        transaction {owner}; call it outside"),
    TooDeep(limit: u16) => say!(Propagation, "scopes are nested more than {limit} deep; look for \
        endless recursion, or raise `max_depth`"),
    Strict => say!(Propagation, "strict mode refuses a statement outside any scope; run it in one \
        (Propagation::Supports autocommits), or carry the caller's with TxContext"),
    SandboxInScope => say!(Propagation, "a test's transaction must be the outermost scope of its \
        data source"),
    NoTransaction => say!(Propagation, "a savepoint needs a transaction, and there is none"),

    WeakerIsolation(asked: Isolation, has: Isolation, owner: Label) => say!(Incompatible,
        "{asked:?} is asked for, but transaction {owner} is {has:?}; raise its level, or use \
        Propagation::RequiresNew"),
    NotDeferrable(owner: Label) => say!(Incompatible, "deferrable is asked for, but transaction \
        {owner} is not; make it so, or use Propagation::RequiresNew"),
    InsideMember(owner: Label) => say!(Incompatible, "a coordinator cannot take over transaction \
        {owner}, which one of its data sources has begun alone; begin that on the coordinator, or \
        use Propagation::RequiresNew"),
    ClientInsideTransaction => say!(Incompatible, "the transaction began outside \
        `ReadYourWrites::scope`; put that scope around the whole transaction, and around a \
        transaction layer"),
    SavepointOutOfReach => say!(Incompatible, "the savepoint belongs to another transaction, or \
        lies outside this nested scope; use it where it was created"),
    NativeNeedsTransaction => say!(Unsupported, "read-only and isolation cannot be enforced on the \
        native connection without a transaction; use Propagation::Required"),
    NoOwnSql => say!(Unsupported, "this driver cannot run the SQL of the feature `durable`"),
    NoTwoPhase => say!(Unsupported, "this kind of database cannot prepare a transaction; it can \
        only be a coordinator's home"),

    RollbackOnly(why: Objection) =>
        why.explain(ErrorKind::RollbackOnly, "the transaction can only roll back"),
    UnexpectedRollback(why: Objection) =>
        why.explain(ErrorKind::UnexpectedRollback, "the work was rolled back"),
    Abandoned => say!(RollbackOnly, "a statement was dropped before its answer was read; await it \
        to its end"),

    TimedOut(timeout: Duration, fate: &'static str, suspended: Option<Label>) =>
        say!(Timeout, "the timeout of {timeout:?} has passed; {fate}{}", lock_hint(suspended)),
    NestedTimedOut => say!(Timeout, "a nested scope timed out while it waited for its turn"),
    Blocked(limit: Duration, by: Label) => say!(Timeout, "a statement was stopped after \
        {limit:?}{}; if it needs longer, give the scope a timeout", lock_hint(Some(by))),
    Overdue(limit: Duration) => say!(Timeout, "a statement was stopped after {limit:?}, which is \
        the `statement_timeout`"),
    StillOpen(limit: Duration, count: usize) =>
        say!(Timeout, "closed after {limit:?} with work still open ({count})"),

    NativeUnfinished(limit: Duration) => say!(Busy, "the native connection did not come to rest in \
        {limit:?}, so it was closed; finish its calls, and read or drop its row streams, before \
        you give it back"),
    NoTurn(limit: Duration) => say!(Busy, "the connection was not free in {limit:?}: another \
        statement or a nested scope has it; a nested scope must not wait for work that is outside \
        it"),
    ConnectionHeld => say!(Busy, "the native connection is held; drop what `connection()` \
        returned, and any row stream, first"),
    StillInUse => say!(Busy, "the connection was still in use when the scope ended; drop what \
        `connection()` returned, and wait for spawned work, inside the scope"),

    Completed => say!(Completed, "the scope has already ended; wait for spawned work before it \
        ends, or spawn that work without its context"),
    SavepointGone => say!(Completed, "the savepoint is gone: it was released, or an earlier one \
        was rolled back to; the transaction goes on"),

    CommitInDoubt(cause: Error) => say!(CommitUnknown, "COMMIT was sent but not confirmed, so the \
        transaction may or may not be stored; check before you run it again").caused_by(cause),
    StatementInDoubt(cause: Error) => say!(CommitUnknown, "a statement outside a transaction was \
        not confirmed, so it may or may not be stored; check before you run it again")
        .caused_by(cause),

    Dropped => say!(Connection, "a statement was dropped before it finished, so its connection was \
        closed"),
    Silent(limit: Duration) => say!(Connection, "the server did not answer in {limit:?}, so the \
        connection was closed"),
    NoConnection => say!(Connection, "the connection is gone"),
    Closed => say!(Connection, "the data source is closed"),

    NoDefault => say!(Config, "there is no default data source; call `db.set_default()` at \
        start-up, wrap the future in `db.with_default(..)`, or write `#[transactional(on = ..)]`"),
    OtherDefault => say!(Config, "another data source is already the default; use `with_default` \
        to replace it for one future"),
}

fn lock_hint(suspended: Option<Label>) -> String {
    let hint = "; it may have waited for a lock that the suspended transaction";
    suspended
        .map(|it| format!("{hint} {it} holds, so keep the two off the same rows"))
        .unwrap_or_default()
}

impl Objection {
    fn explain(self, kind: ErrorKind, result: &str) -> Error {
        const RECOVER: &str = "use Propagation::Nested to recover from an inner failure";
        let (reason, cause) = match self {
            Self::Marked { scope, ending, cause } => {
                let what = match ending {
                    Ending::Success => "was marked rollback-only",
                    Ending::Failure => "failed and its error was ignored",
                    Ending::Interrupted => "was cut short",
                };
                (format!("inner scope {scope} {what}; {RECOVER}"), cause)
            }
            Self::Failed(cause) if cause.kind() == ErrorKind::Database => {
                (format!("a statement failed and its error was ignored; {RECOVER}"), Some(cause))
            }
            Self::Failed(cause) => ("it was lost to an earlier error".to_owned(), Some(cause)),
            Self::Hook => ("a before-commit hook marked it rollback-only".to_owned(), None),
            Self::Unfinished => {
                ("an inner scope was still running; wait for it first".to_owned(), None)
            }
        };
        cause.into_iter().fold(Error::new(kind, format!("{result}: {reason}")), Error::caused_by)
    }
}
