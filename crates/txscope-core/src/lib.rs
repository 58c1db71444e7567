//! The transaction engine of txscope: no SQL, no sockets and no particular executor.
//!
//! Applications use it through the `txscope` crate. Depend on it directly to write a
//! [`driver`].

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

// Each folder imports only from those after it: api, scope, io, state, driver, model.
mod api;
mod io;
mod model;
mod scope;
mod state;

pub mod driver {
    //! What a database driver implements, and how its handle reaches the engine.
    //!
    //! A driver has three parts: a [`Driver`], which controls transactions on a connection; its
    //! [`Statement`]s; and a handle for users, which wraps a [`Source`].

    mod contract;
    mod durable;
    mod failure;
    mod pipeline;
    mod position;
    mod request;
    mod runtime;

    #[doc(hidden)]
    pub use self::contract::Command;
    pub use self::contract::{Cancel, Description, Driver, SavepointName, Statement};
    pub use self::durable::{BranchId, Finish, OwnSql, Resolution, TwoPhase, Value};
    pub use self::failure::{Damage, Failure};
    #[doc(hidden)]
    pub use self::pipeline::{Pipelined, Readiness};
    pub use self::position::Position;
    pub use self::request::{Holder, HolderId, Mode, Options, Request};
    pub use self::runtime::Runtime;
    pub(crate) use self::runtime::{FOREVER, ThreadRuntime};
    pub use crate::api::{Lent, Settings, Source};
}

/// What txscope's other crates need of the engine. It is no part of the public API.
#[doc(hidden)]
pub mod internal {
    pub use crate::api::Internals;
    pub use crate::io::{Committer, Compound, Part};
}

pub use api::{
    Phase, Retry, RetryPolicy, Run, Savepoint, Transaction, TxContext, current, rolled_back,
};
pub use io::{DataSource, ReadYourWrites};
pub use model::{
    BoxError, Error, ErrorKind, HookResult, Isolation, Outcome, PoolStatus, Propagation,
    Synchronization, TxDefinition, TxRules, Violation,
};
pub use scope::{InContext, Listener, TxStatus};

/// Implements [`Synchronization`] and [`driver::Driver`].
pub use async_trait::async_trait;
