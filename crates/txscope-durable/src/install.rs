//! Making txscope's tables.

use txscope_core::driver::Failure;
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind};

use crate::store::{Access, Catalog, Dialect, Errand, Query, Tables};

/// Postgres's IF NOT EXISTS fails if two race. The number is "txscope" in ASCII.
const TAKE_TURNS: &str = "SELECT 1 FROM pg_advisory_xact_lock(32783534283255909)";

/// Makes txscope's tables in a database, or brings them up to this release's format.
///
/// Call it at each start, on each database. It is safe to repeat and to race, and is no part of any
/// transaction of the caller's. It needs no right to change the schema once the tables are there: if
/// the database refuses to bring older ones up to date, it warns, and only the outbox will not work.
///
/// ```
/// # async fn example(db: &txscope_core::DataSource) -> Result<(), txscope_core::Error> {
/// txscope_durable::install(db).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// `Config` if a newer release has changed the tables, and whatever else the database refuses.
pub async fn install(db: &DataSource) -> Result<(), Error> {
    let members = Internals(db).members();
    for db in if members.is_empty() { std::slice::from_ref(db) } else { members } {
        let dialect = Dialect::of(db)?;
        let Some(tables) = Tables::find(db).await? else {
            migrate(db, dialect).await?;
            continue;
        };
        if Catalog::is_outdated(db) {
            match migrate(db, dialect).await.map_err(Error::from) {
                Err(error) if error.kind() == ErrorKind::Database => {
                    tracing::warn!(target: "txscope", source = db.name(), %error, "txscope's tables could not be brought up to date");
                }
                migrated => migrated?,
            }
        }
        // A process that never lives long enough to sweep would let the tables grow.
        tables.sweep().await;
    }
    Ok(())
}

/// Runs the steps that are missing. Each writes its version last, so one that was cut short is done
/// again.
async fn migrate(db: &DataSource, dialect: Dialect) -> Result<(), Failure> {
    // MySQL would commit at each CREATE.
    let mut errand =
        Errand::routine(db, if dialect == Dialect::MySql { Access::Bare } else { Access::Write });
    if dialect == Dialect::Postgres {
        errand.query(TAKE_TURNS, &[]).await?;
    }
    let found = Catalog::look(db, &mut errand).await?;
    let version = found.map_or(0, |_| Catalog::version(db));
    for statement in dialect.steps_after(version) {
        // The search path may have come to start elsewhere since the first tables were made.
        let found = found.filter(|_| dialect == Dialect::Postgres);
        let sql = found.map_or_else(|| statement.to_owned(), |it| it.qualify(statement));
        errand.query(&sql, &[]).await?;
    }
    errand.commit().await?;
    Tables::up_to_date(db).await.map(drop)
}
