//! Making txscope's tables.

use txscope_core::driver::Failure;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error};

use crate::store::{Access, Catalog, Dialect, Errand, Priority, Query, Tables};

/// Postgres's IF NOT EXISTS fails if two race. The number is "txscope" in ASCII.
const TAKE_TURNS: &str = "SELECT 1 FROM pg_advisory_xact_lock(32783534283255909)";

/// Makes txscope's tables in a database, or brings them up to this release's format.
///
/// Call it at each start, on each database. It is safe to repeat and to race, and needs no right to
/// change the schema once the tables are there. It is no part of any transaction of the caller's.
///
/// ```
/// # async fn example(db: &txscope_core::DataSource) -> Result<(), txscope_core::Error> {
/// txscope_durable::install(db).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// `Config` if a newer release has changed the tables, and whatever the database refuses.
pub async fn install(db: &DataSource) -> Result<(), Error> {
    // A coordinator has started, so its databases have their tables.
    if !Internals(db).members().is_empty() {
        return Ok(());
    }
    match Tables::find(db).await? {
        // A process that never lives long enough to sweep would let the tables grow.
        Some(tables) => tables.sweep().await,
        None => {
            create(db, Dialect::of(db)?).await?;
            Tables::open(db).await?;
        }
    }
    Ok(())
}

/// The format's row comes last, so an install that was cut short is done again.
async fn create(db: &DataSource, dialect: Dialect) -> Result<(), Failure> {
    if dialect == Dialect::MySql {
        for statement in dialect.schema() {
            let mut errand = Errand::new(db, Access::Bare, Priority::Routine);
            errand.query(statement, &[]).await?;
            errand.commit().await?;
        }
        return Ok(());
    }
    let mut errand = Errand::new(db, Access::Write, Priority::Routine);
    if dialect == Dialect::Postgres {
        errand.query(TAKE_TURNS, &[]).await?;
    }
    if Catalog::look(db, &mut errand).await?.is_none() {
        for statement in dialect.schema() {
            errand.query(statement, &[]).await?;
        }
    }
    errand.commit().await
}
