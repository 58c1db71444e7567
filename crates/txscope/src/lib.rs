//! Spring's transaction model for async Rust, on any executor.
//!
//! A function says how it relates to its caller's transaction, and the code below it finds that
//! transaction without being handed it. What the caller is told is what the database did.
//!
//! ```no_run
//! # #[cfg(all(feature = "macros", feature = "postgres"))] mod example {
//! use txscope::{Error, postgres::Postgres, transactional};
//!
//! #[transactional(on = db, isolation = Serializable, retry)]
//! async fn transfer(db: &Postgres, from: i64, to: i64, cents: i64) -> Result<(), Error> {
//!     let add = "UPDATE account SET cents = cents + $1 WHERE id = $2";
//!     db.execute(add, &[&-cents, &from]).await?;
//!     db.execute(add, &[&cents, &to]).await?;
//!     Ok(())
//! }
//! # }
//! ```
//!
//! | To | See |
//! |---|---|
//! | connect and run statements | the module of a driver: the feature `postgres`, `mysql`, `sqlite`, `sqlx-postgres`, `sqlx-mysql` or `sqlx-sqlite` |
//! | use an ORM | the feature `sea-orm` beside one of sqlx's, `diesel-postgres` or `diesel-mysql` |
//! | commit on several databases at once, or run a request only once | the feature `durable` |
//! | do something after a commit, even if the process dies | the feature `outbox` |
//! | open a scope | `#[transactional]`, [`DataSource::run`], [`DataSource::retry`], [`DataSource::begin`] |
//! | say what it needs | [`TxDefinition`], [`Propagation`], [`Isolation`] |
//! | mark it, or add hooks | [`TxStatus`] |
//! | take it to another task | [`TxContext`] |
//! | learn what is stored after an error | [`ErrorKind`] |
//!
//! Every driver's handle dereferences to [`DataSource`]. The other features are `rustls`, `serde`,
//! `tower`, `tonic`, `actix`, `metrics` and `test`; and `uuid`, `chrono`, `time`, `json` and `decimal`,
//! which turn those types on in whichever drivers are on.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[cfg(feature = "metrics")]
pub mod metrics;

pub use txscope_core::{
    BoxError, DataSource, Error, ErrorKind, HookResult, InContext, Isolation, Listener, Outcome,
    Phase, PoolStatus, Propagation, ReadYourWrites, Retry, RetryPolicy, Run, Savepoint,
    Synchronization, Transaction, TxContext, TxDefinition, TxRules, TxStatus, Violation,
    async_trait, current, driver,
};
#[cfg(any(feature = "diesel-mysql", feature = "diesel-postgres"))]
#[doc(inline)]
pub use txscope_diesel as diesel;
#[cfg(feature = "durable")]
#[doc(inline)]
pub use txscope_durable as durable;
#[cfg(feature = "macros")]
pub use txscope_macros::transactional;
#[cfg(feature = "mysql")]
#[doc(inline)]
pub use txscope_mysql as mysql;
#[cfg(feature = "outbox")]
#[doc(inline)]
pub use txscope_outbox as outbox;
#[cfg(any(
    feature = "mysql",
    feature = "postgres",
    feature = "sqlite",
    feature = "sqlx-mysql",
    feature = "sqlx-postgres",
    feature = "sqlx-sqlite"
))]
pub use txscope_pool::Builder;
#[cfg(any(feature = "mysql", feature = "postgres"))]
pub use txscope_pool::Credentials;
#[cfg(feature = "postgres")]
#[doc(inline)]
pub use txscope_postgres as postgres;
#[cfg(all(
    feature = "sea-orm",
    any(feature = "sqlx-mysql", feature = "sqlx-postgres", feature = "sqlx-sqlite")
))]
#[doc(inline)]
pub use txscope_sea_orm as sea_orm;
#[cfg(feature = "sqlite")]
#[doc(inline)]
pub use txscope_sqlite as sqlite;
#[cfg(any(feature = "sqlx-mysql", feature = "sqlx-postgres", feature = "sqlx-sqlite"))]
#[doc(inline)]
pub use txscope_sqlx as sqlx;
#[cfg(feature = "test")]
#[doc(inline)]
pub use txscope_test as test;
#[cfg(feature = "actix")]
#[doc(inline)]
pub use txscope_web::actix;
#[cfg(feature = "tower")]
#[doc(inline)]
pub use txscope_web::tower;

#[cfg(feature = "macros")]
#[doc(hidden)]
#[path = "macro_support.rs"]
pub mod __private;
