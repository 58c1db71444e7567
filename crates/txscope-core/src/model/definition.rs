//! What a scope asks for.

use std::time::Duration;

/// How a scope relates to its caller's transaction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Propagation {
    /// Join the current transaction, or begin one.
    #[default]
    Required,
    /// Join the current transaction, or run without one.
    Supports,
    /// Join the current transaction, or fail.
    Mandatory,
    /// Suspend the current transaction and begin another, on another connection.
    RequiresNew,
    /// Suspend the current transaction and run without one.
    NotSupported,
    /// Run without a transaction, and fail if there is one.
    Never,
    /// Run under a savepoint of the current transaction, or begin one.
    Nested,
}

/// An isolation level. The four named levels are ordered from the weakest to the strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// Whatever the database is set to use.
    #[default]
    Default,
    /// May see writes that are not committed.
    ReadUncommitted,
    /// Each statement sees what was committed before it.
    ReadCommitted,
    /// A row that was read once reads the same again.
    RepeatableRead,
    /// Transactions behave as if they ran one after another.
    Serializable,
}

/// Declares each setting once, with the documentation of its setter.
macro_rules! settings {
    ($($(#[$doc:meta])+ $setting:ident: $type:ty,)+) => {
        /// The settings of one scope.
        ///
        /// A setting that is left out comes from the data source's [`TxRules`](crate::TxRules), or
        /// else has its default: [`Propagation::Required`], the database's isolation level,
        /// read-write, and the data source's timeout.
        ///
        /// ```
        /// use std::time::Duration;
        /// use txscope_core::{Propagation, TxDefinition};
        ///
        /// const AUDIT: TxDefinition = TxDefinition::new()
        ///     .name("audit")
        ///     .propagation(Propagation::RequiresNew)
        ///     .timeout(Duration::from_secs(2));
        /// ```
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[must_use]
        pub struct TxDefinition {
            $(pub(crate) $setting: Option<$type>,)+
        }

        impl TxDefinition {
            /// A definition that sets nothing.
            pub const fn new() -> Self {
                Self { $($setting: None,)+ }
            }

            $($(#[$doc])+
            pub const fn $setting(mut self, $setting: $type) -> Self {
                self.$setting = Some($setting);
                self
            })+

            /// Takes from `fallback` whatever is not set here.
            pub(crate) fn or(self, fallback: Self) -> Self {
                Self { $($setting: self.$setting.or(fallback.$setting),)+ }
            }
        }
    };
}

settings! {
    /// Names the scope in errors, logs and metrics, and selects its rule. Never sent as SQL.
    name: &'static str,

    /// Sets how the scope relates to its caller's transaction.
    propagation: Propagation,

    /// Asks for at least this level. Joining a weaker transaction is
    /// [`Incompatible`](crate::ErrorKind::Incompatible).
    isolation: Isolation,

    /// Has the server refuse writes. A scope that joins takes the transaction as it is.
    read_only: bool,

    /// Waits for a snapshot that cannot conflict. Needs Postgres, `Serializable` and `read_only`.
    deferrable: bool,

    /// Keeps a read-only transaction off the replicas.
    primary: bool,

    /// Refuses to run inside another transaction of this data source, with
    /// [`Propagation`](crate::ErrorKind::Propagation). It is for code whose `Ok` must mean
    /// "committed", which a scope that joins cannot say.
    outermost: bool,

    /// Ends the body and rolls back once this much time has passed, waits included.
    ///
    /// A scope that joins can shorten the transaction's time, but not extend it.
    timeout: Duration,
}

impl TxDefinition {
    /// Whether any transaction will do for it to join, as that is.
    #[inline]
    pub(crate) fn asks_nothing(&self) -> bool {
        let Self { isolation, deferrable, outermost, timeout, .. } = self;
        isolation.is_none() && deferrable.is_none() && outermost.is_none() && timeout.is_none()
    }
}

impl From<Propagation> for TxDefinition {
    fn from(propagation: Propagation) -> Self {
        Self::new().propagation(propagation)
    }
}
