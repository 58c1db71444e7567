//! Where a database keeps txscope's tables, and which format they have.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Instant;

use parking_lot::Mutex;
use txscope_core::driver::{Damage, Failure, Value};
use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind};

use super::dialect::Dialect;
use super::query::{Query, text, unreadable};
use crate::ids::DatabaseId;

/// The newest format that this release knows.
const VERSION: i64 = 2;

/// It is learnt once for a data source. A transaction may change its search path or its database,
/// and must still write to the table that a fence will read.
#[derive(Clone, Debug)]
pub struct Catalog {
    /// Whose SQL it takes.
    pub dialect: Dialect,
    /// Tells it from every other.
    pub id: DatabaseId,
    /// Not quoted.
    schema: String,
}

/// What is kept with a data source.
#[derive(Default)]
pub(super) struct Notes {
    catalog: OnceLock<Catalog>,
    /// The format, as last read.
    version: AtomicI64,
    /// The rows that have been added since the last sweep, and when that began.
    pub(super) unswept: Mutex<(usize, Option<Instant>)>,
    pub(super) sweeper: futures::lock::Mutex<()>,
}

fn refusal(message: String) -> Failure {
    Failure::new(Error::new(ErrorKind::Config, message), Damage::Statement)
}

impl Catalog {
    pub(crate) fn known(source: &DataSource) -> Option<&Self> {
        Internals(source).notes::<Notes>()?.catalog.get()
    }

    /// Asks on `connection`, unless it is known.
    pub(crate) async fn of<'a>(
        source: &'a DataSource,
        connection: &mut impl Query,
    ) -> Result<&'a Self, Failure> {
        if let Some(known) = Self::known(source) {
            return Ok(known);
        }
        Self::look(source, connection).await?.ok_or_else(|| {
            refusal(format!(
                "data source `{}` finds no table `txscope_format`; call `durable::install` at \
                 start, or run `durable::schema` as a migration and grant this user its tables",
                source.name()
            ))
        })
    }

    /// Likewise, for work that needs the newest format.
    pub async fn up_to_date<'a>(
        source: &'a DataSource,
        connection: &mut impl Query,
    ) -> Result<&'a Self, Failure> {
        let catalog = Self::of(source, connection).await?;
        let mut version = Self::version(source);
        if version < VERSION {
            // Not from the notes, where a slower reader may yet put an older one.
            let read = Self::read(source, catalog.dialect, catalog.schema.clone(), connection);
            version = read.await?.map_or(version, |(_, version)| version);
        }
        if version < VERSION {
            return Err(refusal(format!(
                "txscope's tables in `{}` have format version {version}, which has no outbox; call \
                 `durable::install` as a user who may create tables, or run `durable::schema` again",
                source.name()
            )));
        }
        Ok(catalog)
    }

    pub(crate) fn version(source: &DataSource) -> i64 {
        Internals(source).notes::<Notes>().map_or(0, |notes| notes.version.load(SeqCst))
    }

    pub(crate) fn is_outdated(source: &DataSource) -> bool {
        Self::version(source) < VERSION
    }

    /// Asks in any case. `None` means that the tables are not all there.
    pub(crate) async fn look<'a>(
        source: &'a DataSource,
        connection: &mut impl Query,
    ) -> Result<Option<&'a Self>, Failure> {
        let dialect = Dialect::of(source).map_err(|it| Failure::new(it, Damage::Statement))?;
        let found = connection.query(dialect.locate(), &[]).await?.concat();
        let Some(schema) = found.first().map(|name| text(name).to_owned()) else { return Ok(None) };
        Ok(Self::read(source, dialect, schema, connection).await?.map(|(catalog, _)| catalog))
    }

    /// Gives the format's version too.
    async fn read<'a>(
        source: &'a DataSource,
        dialect: Dialect,
        schema: String,
        connection: &mut impl Query,
    ) -> Result<Option<(&'a Self, i64)>, Failure> {
        let (database, quoted) = (dialect.database(), dialect.quote(&schema));
        let sql = format!("SELECT version, database_id, {database} FROM {quoted}.txscope_format");
        let (version, id) = match connection.query(&sql, &[]).await?.concat().as_slice() {
            [] => return Ok(None),
            [Value::Integer(version @ 1..=VERSION), id, database] => {
                (*version, DatabaseId::new(text(id), text(database), &schema))
            }
            [Value::Integer(version), ..] if *version > VERSION => {
                return Err(refusal(format!(
                    "txscope's tables in `{}` have format version {version}, and this release \
                     knows only up to {VERSION}; use a newer txscope",
                    source.name()
                )));
            }
            _ => return Err(unreadable("txscope_format")),
        };
        Ok(Internals(source).notes::<Notes>().map(|notes| {
            notes.version.store(version, SeqCst);
            (notes.catalog.get_or_init(|| Self { dialect, id, schema }), version)
        }))
    }

    /// Whether these values of `database_id` and of the database's name are its own.
    pub(super) fn is(&self, stored: &str, database: &str) -> bool {
        DatabaseId::new(stored, database, &self.schema) == self.id
    }

    /// Has a statement of the schema's text name the tables here.
    pub(crate) fn qualify(&self, statement: &str) -> String {
        let verbs = ["TABLE IF NOT EXISTS ", " ON ", "UPDATE "];
        let qualify = |sql: String, verb| {
            sql.replace(&format!("{verb}txscope_"), &format!("{verb}{{schema}}.txscope_"))
        };
        self.sql(&verbs.into_iter().fold(statement.to_owned(), qualify))
    }

    /// Completes SQL whose parameters are `?`, and which may say `{schema}`, `{now}` and `{now_ms}`.
    pub fn sql(&self, template: &str) -> String {
        let mut sql = String::new();
        for (number, piece) in template.split('?').enumerate() {
            match (number, self.dialect) {
                (0, _) => {}
                (_, Dialect::Postgres) => sql.extend(["$", &number.to_string()]),
                _ => sql.push('?'),
            }
            sql.push_str(piece);
        }
        sql.replace("{now}", self.dialect.now())
            .replace("{now_ms}", self.dialect.now_ms())
            .replace("{schema}", &self.dialect.quote(&self.schema))
    }
}
