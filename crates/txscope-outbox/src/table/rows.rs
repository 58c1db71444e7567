//! What the statements share.

use std::time::Duration;

use txscope_core::DataSource;
use txscope_core::driver::{Failure, Value};
use txscope_durable::internal::{Catalog, DatabaseId, Dialect, Query, Tables, text};

use crate::message::MessageId;

pub(super) const NAME: &str = "txscope_outbox";
/// The longest wait that is stored.
pub(crate) const LONGEST: Duration = Duration::from_secs(100 * 366 * 24 * 3600);
/// The most ids in one IN list.
const WIDEST: usize = 256;

/// Milliseconds since 1970, by the database's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Due(pub(super) i64);

impl Due {
    /// Before every message.
    pub(crate) const EVER: Self = Self(0);
}

/// How large the table is, in steps of four times.
///
/// Postgres keeps a statement's plan until the table is next analysed. A plan from when it was empty
/// would scan a new backlog whole, for each message. So each class has statements of its own.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct SizeClass(u32);

impl SizeClass {
    pub(super) fn of(bytes: u64) -> Self {
        Self((bytes / (16 << 10)).clamp(1, 256).ilog(4))
    }
}

/// What a worker's last poll has learnt of a Postgres database.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Findings {
    pub(super) size: SizeClass,
    /// A statement outside a transaction may write, and runs at READ COMMITTED.
    pub(super) is_autocommit_fit: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Table<'a> {
    pub(super) tables: Tables<'a>,
    pub(crate) findings: Findings,
}

impl<'a> Table<'a> {
    /// Asks on `connection` where it is, unless that is known.
    pub(crate) async fn on(
        source: &'a DataSource,
        connection: &mut impl Query,
    ) -> Result<Self, Failure> {
        let catalog = Catalog::up_to_date(source, connection).await?;
        Ok(Self { tables: Tables { source, catalog }, findings: Findings::default() })
    }

    /// Likewise, on a connection of its own.
    pub(crate) async fn open(source: &'a DataSource, findings: Findings) -> Result<Self, Failure> {
        Ok(Self { tables: Tables::up_to_date(source).await?, findings })
    }

    pub(crate) fn database(self) -> DatabaseId {
        self.tables.catalog.id
    }

    pub(super) fn dialect(self) -> Dialect {
        self.tables.catalog.dialect
    }

    pub(super) async fn run(
        self,
        connection: &mut impl Query,
        template: &str,
        parameters: &[Value],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let sql = self.tables.catalog.sql(template);
        match self.findings.size {
            SizeClass(0) => connection.query(&sql, parameters).await,
            SizeClass(size) => {
                connection.query(&format!("{sql} /* size {size} */"), parameters).await
            }
        }
    }

    /// Runs a statement whose last parameters are `{ids}`, a condition that only these rows meet.
    pub(super) async fn run_on(
        self,
        connection: &mut impl Query,
        template: &str,
        parameters: &[Value],
        ids: &[MessageId],
    ) -> Result<Vec<Vec<Value>>, Failure> {
        let is_postgres = self.dialect() == Dialect::Postgres;
        let mut rows = Vec::new();
        for batch in ids.chunks(if is_postgres { usize::MAX } else { WIDEST }) {
            let (texts, mut parameters) =
                (batch.iter().map(ToString::to_string), parameters.to_vec());
            let condition = if is_postgres && batch.len() > 1 {
                parameters.push(Value::Text(Vec::from_iter(texts).join(",")));
                // In a subquery, so that the planner does not weigh each id.
                "id = ANY ((SELECT string_to_array(?, ','))::text[])".to_owned()
            } else {
                // Padded, so that there are few statements to prepare.
                let width = 4_usize.pow(batch.len().next_power_of_two().ilog2().div_ceil(2));
                parameters.extend(texts.cycle().take(width).map(Value::Text));
                format!("id IN (?{})", ", ?".repeat(width - 1))
            };
            rows.extend(
                self.run(connection, &template.replace("{ids}", &condition), &parameters).await?,
            );
        }
        Ok(rows)
    }

    /// The table, to be read through this index. Left to itself, MySQL may sort, and lock all rows.
    pub(super) fn through(self, index: &str) -> String {
        match self.dialect() {
            Dialect::MySql => format!("{{schema}}.{NAME} FORCE INDEX ({NAME}_{index})"),
            Dialect::Postgres | Dialect::Sqlite => format!("{{schema}}.{NAME}"),
        }
    }

    /// SQLite's one writer has every row already.
    pub(super) fn locking(self, clause: &'static str) -> &'static str {
        if self.dialect() == Dialect::Sqlite { "" } else { clause }
    }
}

/// What to add to a clock of whole milliseconds, so that at least `time` passes.
pub(super) fn millis(time: Duration) -> Value {
    let whole = i64::try_from(time.min(LONGEST).as_nanos().div_ceil(1_000_000)).unwrap_or(0);
    Value::Integer(whole + whole.signum())
}

pub(super) fn integer(value: &Value) -> Option<i64> {
    if let Value::Integer(number) = value { Some(*number) } else { None }
}

/// NULL and what is negative read as none.
pub(super) fn count<T: TryFrom<i64> + Default>(value: &Value) -> T {
    integer(value).and_then(|number| number.try_into().ok()).unwrap_or_default()
}

/// On Postgres, a row whose id txscope did not write is claimed and passed over. Elsewhere a claim
/// goes by id and would leave it first in line, so the table refuses it.
pub(super) fn id_of(value: &Value) -> Option<MessageId> {
    let id = text(value).parse().ok().filter(|id: &MessageId| text(value) == id.to_string());
    if id.is_none() {
        tracing::warn!(target: "txscope", "`{NAME}` has a row that txscope did not write");
    }
    id
}
