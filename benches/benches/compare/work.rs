//! The transactions that every contender runs.

use std::fmt;

use anyhow::Result;
use txscope::async_trait;
use xtask::Engine;

/// Each task has rows of its own, on pages of their own, so that nobody waits for a lock. The tables
/// are large enough that every plan uses the index.
pub(crate) const ROWS_PER_TASK: i64 = 500;
pub(crate) const MAX_TASKS: i64 = 32;

/// How many statements are joined, and how many rows inserted.
pub(crate) const JOINED: usize = 10;
pub(crate) const INSERTS: usize = 1_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Database {
    Server(Engine),
    Sqlite,
}

impl From<Engine> for Database {
    fn from(engine: Engine) -> Self {
        Self::Server(engine)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(engine) => engine.fmt(f),
            Self::Sqlite => f.write_str("SQLite"),
        }
    }
}

pub(crate) fn schema(database: impl Into<Database>) -> String {
    let rows: Vec<_> = (0..MAX_TASKS * ROWS_PER_TASK).map(|id| format!("({id}, 0)")).collect();
    let (options, analyze) = match database.into() {
        Database::Server(Engine::Postgres) => ("WITH (fillfactor = 50)", "ANALYZE"),
        Database::Server(_) => ("", "ANALYZE TABLE"),
        Database::Sqlite => ("", "ANALYZE"),
    };
    let table = |name| {
        format!(
            "CREATE TABLE {name} (id BIGINT PRIMARY KEY, cents BIGINT NOT NULL) {options};
             INSERT INTO {name} VALUES {}; {analyze} {name};",
            rows.join(",")
        )
    };
    ["account", "teller", "branch"].map(table).concat()
        + "CREATE TABLE history (id BIGINT NOT NULL)"
}

/// A statement whose one parameter is the task's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sql {
    Account,
    Balance,
    Teller,
    Branch,
    History,
}

impl Sql {
    pub(crate) fn text(self, database: impl Into<Database>) -> &'static str {
        macro_rules! text {
            ($before:literal $($after:literal)?) => {
                match database.into() {
                    Database::Server(Engine::Postgres) => concat!($before, "$1" $(, $after)?),
                    _ => concat!($before, "?" $(, $after)?),
                }
            };
        }
        match self {
            Self::Account => text!("UPDATE account SET cents = cents + 1 WHERE id = "),
            Self::Balance => text!("SELECT cents FROM account WHERE id = "),
            Self::Teller => text!("UPDATE teller SET cents = cents + 1 WHERE id = "),
            Self::Branch => text!("UPDATE branch SET cents = cents + 1 WHERE id = "),
            Self::History => text!("INSERT INTO history VALUES (" ")"),
        }
    }
}

/// What a transaction does after its statements, with [`Sql::Teller`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inner {
    Nothing,
    Savepoint,
    OwnTransaction,
}

/// One library at one set of settings, used as its own documentation shows.
#[async_trait]
pub(crate) trait Contender: Send + Sync {
    async fn transaction(&self, id: i64, statements: &[Sql], inner: Inner) -> Result<()>;

    async fn autocommit(&self, id: i64, sql: Sql) -> Result<()>;

    /// [`Sql::Balance`] in a transaction that the server keeps from writing.
    async fn read_only(&self, _id: i64) -> Result<()> {
        anyhow::bail!("it takes no part in this")
    }

    /// [`JOINED`] times [`Sql::Account`], of which none needs another's answer.
    async fn joined(&self, id: i64) -> Result<()> {
        self.transaction(id, &[Sql::Account; JOINED], Inner::Nothing).await
    }

    /// [`INSERTS`] times [`Sql::History`], in its best way to repeat a statement.
    async fn inserts(&self, id: i64) -> Result<()> {
        self.transaction(id, &[Sql::History; INSERTS], Inner::Nothing).await
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Update,
    TpcB,
    Nested,
    RequiresNew,
    Alternating,
    ReadOnly,
    Joined,
    Inserts,
}

impl Work {
    pub(crate) const ALL: [Self; 8] = {
        use Work::*;
        [Update, TpcB, Nested, RequiresNew, Alternating, ReadOnly, Joined, Inserts]
    };

    /// The ORMs and the untuned peers take part in these. In the rest they add only time to what
    /// they are built on.
    pub(crate) fn is_for_all(self) -> bool {
        !matches!(self, Self::ReadOnly | Self::Joined | Self::Inserts)
    }

    /// How many cents a run adds to the accounts, and how many rows to the history.
    pub(crate) fn leaves(self) -> (usize, usize) {
        match self {
            Self::Update | Self::Nested | Self::RequiresNew | Self::Alternating => (1, 0),
            Self::TpcB => (1, 1),
            Self::ReadOnly => (0, 0),
            Self::Joined => (JOINED, 0),
            Self::Inserts => (0, INSERTS),
        }
    }

    pub(crate) async fn run(self, contender: &dyn Contender, id: i64) -> Result<()> {
        use Sql::{Account, Balance, Branch, History, Teller};

        let (statements, inner): (&[Sql], _) = match self {
            Self::Update => (&[Account], Inner::Nothing),
            Self::TpcB => (&[Account, Balance, Teller, Branch, History], Inner::Nothing),
            Self::Nested => (&[Account], Inner::Savepoint),
            Self::RequiresNew => (&[Account], Inner::OwnTransaction),
            Self::Alternating => {
                contender.autocommit(id, Balance).await?;
                (&[Account], Inner::Nothing)
            }
            Self::ReadOnly => return contender.read_only(id).await,
            Self::Joined => return contender.joined(id).await,
            Self::Inserts => return contender.inserts(id).await,
        };
        contender.transaction(id, statements, inner).await
    }
}
