//! The one error type.

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, Weak};

use super::label::Label;

/// Any error.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What went wrong, and so what the database holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The propagation mode, `outermost`, strict mode or the nesting limit refused. Nothing ran.
    Propagation,
    /// The transaction can only roll back, so it takes no more work.
    RollbackOnly,
    /// The body succeeded, but something inside it had failed, so its work was rolled back.
    UnexpectedRollback,
    /// The scope cannot have what it asks of the transaction that it would join.
    Incompatible,
    /// Time ran out. Work in a transaction is rolled back; work outside one may stay.
    Timeout,
    /// A serialization failure or a deadlock. The transaction is lost, and may be run again.
    Conflict,
    /// The database, or its client library, refused a statement.
    Database,
    /// No connection could be made, or it was lost before anything could commit.
    Connection,
    /// The work may or may not have been committed. Look before you run it again.
    CommitUnknown,
    /// The rollback left writes behind, in a table that has no transactions.
    PartialRollback,
    /// A statement committed the transaction, so earlier work may be stored. A statement that
    /// would have done so gets this too, but is not sent.
    ImplicitCommit,
    /// The scope has already ended.
    Completed,
    /// The transaction's connection is taken by something else in the same transaction.
    Busy,
    /// The pool had no connection to give.
    PoolExhausted,
    /// The database or the driver cannot do what was asked.
    Unsupported,
    /// A setting is wrong.
    Config,
    /// A hook refused or panicked. Its error is the source.
    Hook,
    /// A key or a value is past its limit, or cannot be encoded or decoded.
    Invalid,
}

/// The kind of constraint that a statement broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Violation {
    /// A unique index or a primary key.
    Unique,
    /// A foreign key.
    ForeignKey,
    /// A `NOT NULL` column.
    NotNull,
    /// A `CHECK` constraint.
    Check,
}

/// An error from the engine, a driver or the database. Cheap to clone.
///
/// One that follows from another, such as an unexpected rollback, has that one as its
/// [`source`](std::error::Error::source) and reports its SQLSTATE and vendor code.
///
/// ```
/// # use txscope_core::*; async fn pay(_: &DataSource) -> Result<(), Error> { Ok(()) }
/// # async fn example(db: &DataSource) -> Result<(), Error> {
/// match db.transaction(pay(db)).await {
///     Err(error) if error.constraint() == Some("one_payment") => println!("it was paid before"),
///     Err(error) if error.kind() == ErrorKind::CommitUnknown => println!("look before you repeat it"),
///     other => other?,
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Error(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: Cow<'static, str>,
    sqlstate: Option<Box<str>>,
    vendor_code: Option<i64>,
    violation: Option<Violation>,
    constraint: Option<Box<str>>,
    is_not_found: bool,
    is_repeatable: bool,
    scope: Option<Label>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The database's five-character SQLSTATE.
    pub fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate.as_deref()
    }

    /// MySQL's error number, or SQLite's extended result code.
    pub fn vendor_code(&self) -> Option<i64> {
        self.0.vendor_code
    }

    /// The kind of constraint that was broken, if that is what happened.
    pub fn violation(&self) -> Option<Violation> {
        self.0.violation
    }

    /// Whether a unique index or a primary key was broken.
    pub fn is_unique_violation(&self) -> bool {
        self.violation() == Some(Violation::Unique)
    }

    /// Whether a foreign key was broken.
    pub fn is_foreign_key_violation(&self) -> bool {
        self.violation() == Some(Violation::ForeignKey)
    }

    /// The name of the constraint or unique index that was broken, if the database gives one.
    ///
    /// MySQL calls every primary key `PRIMARY`. SQLite names no foreign key, and in place of a
    /// unique index it lists the columns, as in `member.email`.
    pub fn constraint(&self) -> Option<&str> {
        self.0.constraint.as_deref()
    }

    /// Whether a query that must give a row, such as `query_one`, gave none.
    pub fn is_not_found(&self) -> bool {
        self.0.is_not_found
    }
}

/// Constructors, for drivers, and for wrapping an error of the native client.
impl Error {
    /// An error whose message says what happened and what to do.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(Inner {
            kind,
            message: message.into(),
            sqlstate: None,
            vendor_code: None,
            violation: None,
            constraint: None,
            is_not_found: false,
            is_repeatable: false,
            scope: None,
            source: None,
        }))
    }

    /// A [`Database`](ErrorKind::Database) error for a row that is missing.
    pub fn not_found(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Database, message).edit(|inner| inner.is_not_found = true)
    }

    /// Attaches the error underneath.
    #[must_use]
    pub fn with_source(self, source: impl Into<BoxError>) -> Self {
        self.edit(|inner| inner.source = Some(source.into().into()))
    }

    /// Attaches the SQLSTATE.
    #[must_use]
    pub fn with_sqlstate(self, sqlstate: &str) -> Self {
        self.edit(|inner| inner.sqlstate = Some(sqlstate.into()))
    }

    /// Attaches the vendor's code.
    #[must_use]
    pub fn with_vendor_code(self, code: i64) -> Self {
        self.edit(|inner| inner.vendor_code = Some(code))
    }

    /// Attaches the kind of constraint that was broken.
    #[must_use]
    pub fn with_violation(self, violation: Violation) -> Self {
        self.edit(|inner| inner.violation = Some(violation))
    }

    /// Attaches the name of the constraint that was broken.
    #[must_use]
    pub fn with_constraint(self, name: &str) -> Self {
        self.edit(|inner| inner.constraint = Some(name.into()))
    }

    /// Makes `cause` the source, takes its codes and appends its message.
    #[must_use]
    pub fn caused_by(self, cause: Self) -> Self {
        self.edit(|inner| {
            inner.message = format!("{}; cause: {}", inner.message, cause.0.message).into();
            inner.sqlstate.clone_from(&cause.0.sqlstate);
            inner.vendor_code = cause.0.vendor_code;
            inner.violation = cause.0.violation;
            inner.constraint.clone_from(&cause.0.constraint);
            inner.source = Some(Arc::new(cause));
        })
    }

    /// Has the default retry policy run the transaction again, as after a conflict.
    #[doc(hidden)]
    #[must_use]
    pub fn repeatable(self) -> Self {
        self.edit(|inner| inner.is_repeatable = true)
    }

    pub(crate) fn is_repeatable(&self) -> bool {
        self.0.is_repeatable || self.0.kind == ErrorKind::Conflict
    }

    /// Names the scope in the message of an error that a driver made.
    pub(crate) fn in_scope(self, label: Label) -> Self {
        self.edit(|inner| inner.scope = Some(label))
    }

    /// Likewise, unless it names one already.
    pub(crate) fn or_in_scope(self, label: Label) -> Self {
        if self.0.scope.is_some() { self } else { self.in_scope(label) }
    }

    pub(crate) fn downgrade(&self) -> WeakError {
        WeakError(Arc::downgrade(&self.0))
    }

    fn edit(mut self, edit: impl FnOnce(&mut Inner)) -> Self {
        edit(Arc::make_mut(&mut self.0));
        self
    }
}

/// An error for as long as someone else holds it.
pub(crate) struct WeakError(Weak<Inner>);

impl WeakError {
    pub(crate) fn upgrade(&self) -> Option<Error> {
        self.0.upgrade().map(Error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.scope {
            Some(scope) => write!(f, "in scope {scope}: {}", self.0.message),
            None => f.write_str(&self.0.message),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut debug = f.debug_struct("Error");
        debug.field("kind", &self.0.kind).field("message", &self.to_string());
        if let Some(sqlstate) = self.sqlstate() {
            debug.field("sqlstate", &sqlstate);
        }
        if let Some(code) = self.vendor_code() {
            debug.field("vendor_code", &code);
        }
        debug.finish_non_exhaustive()
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source.as_deref().map(|source| source as _)
    }
}

// An error never changes once it is shared, so a panic cannot leave one half-updated.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}
