//! Transaction options as SQL. All of it is fixed text.

use txscope_core::driver::Options;
use txscope_core::{Error, ErrorKind, Isolation};

/// A family of databases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// PostgreSQL, and the engines that speak its protocol.
    Postgres,
    /// MySQL, MariaDB, and the engines that speak their protocol.
    MySql,
    /// SQLite.
    Sqlite,
}

// In lower case, so that a search of a server's log for COMMIT finds only that.
const LEVELS: [(Isolation, &str); 4] = [
    (Isolation::ReadUncommitted, "read uncommitted"),
    (Isolation::ReadCommitted, "read committed"),
    (Isolation::RepeatableRead, "repeatable read"),
    (Isolation::Serializable, "serializable"),
];

/// Reads a level as a server prints it, such as `read committed` or `REPEATABLE-READ`.
pub fn parse_isolation(text: &str) -> Result<Isolation, Error> {
    let spelled = text.replace('-', " ");
    let level = LEVELS.iter().find(|(_, name)| name.eq_ignore_ascii_case(&spelled));
    level.map(|(level, _)| *level).ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, format!("the server's isolation level is `{text}`"))
    })
}

/// Empty for `Default`.
pub(crate) fn isolation_clause(level: Isolation) -> String {
    let level = LEVELS.iter().find(|(named, _)| *named == level);
    level.map(|(_, name)| format!(" ISOLATION LEVEL {name}")).unwrap_or_default()
}

fn level(options: Options, default: Isolation) -> Isolation {
    match options.isolation() {
        Isolation::Default => default,
        asked => asked,
    }
}

impl Dialect {
    /// The level of a transaction that asks for none, unless the server is set otherwise.
    pub fn usual_isolation(self) -> Isolation {
        match self {
            Self::Postgres => Isolation::ReadCommitted,
            Self::MySql => Isolation::RepeatableRead,
            Self::Sqlite => Isolation::Serializable,
        }
    }

    /// The level that a transaction with `options` gets on a server with this default.
    pub fn accept(self, options: Options, default: Isolation) -> Result<Isolation, Error> {
        let granted = match (self, level(options, default)) {
            (Self::Sqlite, _) => Isolation::Serializable,
            (Self::Postgres, Isolation::ReadUncommitted) => Isolation::ReadCommitted,
            (_, level) => level,
        };
        let refusal = match self {
            _ if !options.is_deferrable() => return Ok(granted),
            Self::Postgres if granted == Isolation::Serializable && options.is_read_only() => {
                return Ok(granted);
            }
            Self::Postgres => {
                "Postgres ignores deferrable unless the transaction is Serializable and read-only; \
                 set both, or leave it out"
            }
            Self::MySql | Self::Sqlite => "only Postgres has deferrable transactions; leave it out",
        };
        Err(Error::new(ErrorKind::Unsupported, refusal))
    }

    /// The SQL that begins a transaction at `level`, which is left to the session only if it is
    /// `Default`. For MySQL it may be two statements.
    pub fn begin(self, options: Options, level: Isolation) -> String {
        let level = isolation_clause(level);
        let read_only = if options.is_read_only() { " READ ONLY" } else { "" };
        let deferrable = if options.is_deferrable() { " DEFERRABLE" } else { "" };
        match self {
            Self::Postgres => ["BEGIN", &level, read_only, deferrable].concat(),
            Self::MySql if level.is_empty() => ["START TRANSACTION", read_only].concat(),
            Self::MySql => ["SET TRANSACTION", &level, "; START TRANSACTION", read_only].concat(),
            Self::Sqlite if options.is_read_only() => "BEGIN".to_owned(),
            // A deferred transaction that reads and then writes can fail without waiting.
            Self::Sqlite => "BEGIN IMMEDIATE".to_owned(),
        }
    }
}
