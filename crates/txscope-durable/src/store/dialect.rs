//! Where the databases' SQL differs.

use txscope_core::internal::Internals;
use txscope_core::{DataSource, Error, ErrorKind};

use crate::schema;

/// The kind of database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Dialect {
    Postgres,
    MySql,
    Sqlite,
}

impl Dialect {
    pub(crate) fn of(source: &DataSource) -> Result<Self, Error> {
        match Internals(source).system() {
            "postgresql" => Ok(Self::Postgres),
            "mysql" => Ok(Self::MySql),
            "sqlite" => Ok(Self::Sqlite),
            other => {
                let message = format!("the feature `durable` has no SQL for `{other}`");
                Err(Error::new(ErrorKind::Unsupported, message))
            }
        }
    }

    /// The statements that lead from this format to the newest. Zero is no tables.
    pub(crate) fn steps_after(self, version: i64) -> impl Iterator<Item = &'static str> {
        let script = match self {
            Self::Postgres => schema::POSTGRES,
            Self::MySql => schema::MYSQL,
            Self::Sqlite => schema::SQLITE,
        };
        let statements = script.split(';').map(str::trim).filter(|it| !it.is_empty());
        // Each format's last statement is the one that writes its version.
        let mut to_skip = version;
        statements.skip_while(move |it| {
            let is_done = to_skip > 0;
            to_skip -= i64::from(it.contains("txscope_format") && !it.starts_with("CREATE"));
            is_done
        })
    }

    /// Gives the name of the schema in which the session finds the tables, or no row.
    pub(super) fn locate(self) -> &'static str {
        match self {
            Self::Postgres => {
                "SELECT nspname::text FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace \
                 AS n ON n.oid = relnamespace WHERE c.oid = to_regclass('txscope_format')"
            }
            Self::MySql => {
                "SELECT TABLE_SCHEMA FROM information_schema.TABLES \
                 WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = 'txscope_format'"
            }
            Self::Sqlite => "SELECT 'main' FROM main.sqlite_master WHERE name = 'txscope_format'",
        }
    }

    /// The name of the database, where that is something else than the schema.
    pub(super) fn database(self) -> &'static str {
        if self == Self::Postgres { "current_database()::text" } else { "''" }
    }

    pub(super) fn quote(self, name: &str) -> String {
        match self {
            Self::MySql => format!("`{}`", name.replace('`', "``")),
            Self::Postgres | Self::Sqlite => format!("\"{}\"", name.replace('"', "\"\"")),
        }
    }

    /// The database's clock, in whole seconds since 1970.
    pub(super) fn now(self) -> &'static str {
        match self {
            Self::Postgres => "floor(extract(epoch FROM statement_timestamp()))::bigint",
            Self::MySql => "UNIX_TIMESTAMP()",
            Self::Sqlite => "CAST(strftime('%s', 'now') AS INTEGER)",
        }
    }

    /// Likewise, in milliseconds.
    pub(super) fn now_ms(self) -> &'static str {
        match self {
            // As a subquery, it is worked out once and not for each row.
            Self::Postgres => {
                "(SELECT floor(date_part('epoch', statement_timestamp()) * 1000)::bigint)"
            }
            Self::MySql => "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
            Self::Sqlite => "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)",
        }
    }

    /// An expression by which a transaction waits for the disk and any synchronous standby, whatever
    /// its session is set to do.
    pub(super) fn flush_commit(self) -> Option<&'static str> {
        (self == Self::Postgres).then_some(
            "CASE WHEN current_setting('synchronous_commit') IN ('off', 'local') \
             THEN set_config('synchronous_commit', 'on', true) END",
        )
    }
}
