//! What workers do with messages.
//!
//! A claim pushes a row's due time out by a lease, and names its holder. Whatever that worker does
//! next needs its name to be there still, so it cannot undo the work of one that has taken over.

use std::sync::Arc;
use std::time::Duration;

use txscope_core::driver::{Failure, Value};
use txscope_durable::internal::{Access, Dialect, Query, bytes};

use super::rows::{Due, Findings, NAME, SizeClass, Table, count, id_of, integer, millis};
use crate::message::MessageId;

/// How many topics one statement asks about.
const TOPICS: usize = 100;
const SKIP_LOCKED: &str = " FOR UPDATE SKIP LOCKED";
const FINDINGS: &str = "SELECT pg_relation_size(to_regclass($1)), \
    (current_setting('default_transaction_isolation') = 'read committed' \
    AND current_setting('default_transaction_read_only') = 'off')::int::bigint";
/// If a crash of the server loses a claim, its messages are only delivered again.
const UNFLUSHED: &str = "set_config('synchronous_commit', 'off', true)";

/// Names one worker. A row that none holds has zero.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Holder(i64);

impl Holder {
    /// Not from `fastrand`, which an application may seed alike in all its processes.
    pub(crate) fn new() -> Self {
        let (time, random) = uuid::Uuid::now_v7().as_u64_pair();
        Self((time ^ random).cast_signed() | 1)
    }
}

/// What a row must still show for a worker to change it: its name, and perhaps one attempt's number.
#[derive(Clone, Copy)]
struct Fence(Holder, Option<u32>);

impl Fence {
    fn condition(self) -> &'static str {
        if self.1.is_some() {
            "holder = ? AND attempts = ? AND {ids}"
        } else {
            "holder = ? AND {ids}"
        }
    }

    fn values(self) -> Vec<Value> {
        let Self(Holder(holder), attempt) = self;
        [holder].into_iter().chain(attempt.map(i64::from)).map(Value::Integer).collect()
    }
}

pub(crate) struct Claimed {
    pub(crate) id: MessageId,
    /// This one included.
    pub(crate) attempts: u32,
    pub(crate) json: Vec<u8>,
    /// When it had come due.
    pub(crate) due: Due,
}

/// A message that has not been delivered.
pub(crate) struct Setback {
    pub(crate) id: MessageId,
    /// The one that has failed. Its own worker may have claimed the next by now.
    pub(crate) attempt: u32,
    /// How many count.
    pub(crate) attempts: u32,
    /// `None` makes it dead.
    pub(crate) pause: Option<Duration>,
    pub(crate) error: String,
}

impl Table<'_> {
    /// For each topic, when its first waiting message came due. It also renews the findings.
    pub(crate) async fn survey(
        &mut self,
        topics: &[Arc<str>],
    ) -> Result<Vec<Option<Due>>, Failure> {
        let (mut errand, mut firsts) = (self.tables.errand(Access::Read), Vec::new());
        if self.dialect() == Dialect::Postgres {
            let name = Value::Text(self.tables.catalog.sql(&format!("{{schema}}.{NAME}")));
            if let [size, is_fit] = &errand.query(FINDINGS, &[name]).await?.concat()[..] {
                let (size, is_autocommit_fit) =
                    (SizeClass::of(count(size)), integer(is_fit) == Some(1));
                self.findings = Findings { size, is_autocommit_fit };
            }
        }
        let first = format!(
            "(SELECT due FROM {} WHERE topic = ? AND due <= {{now_ms}} ORDER BY due LIMIT 1)",
            self.through("due")
        );
        for topics in topics.chunks(TOPICS) {
            let sql = format!("SELECT {}", vec![&*first; topics.len()].join(", "));
            let topics = Vec::from_iter(topics.iter().map(|it| Value::Text(it.to_string())));
            let row = self.run(&mut errand, &sql, &topics).await?.concat();
            firsts.extend(row.iter().map(|due| integer(due).map(Due)));
        }
        errand.commit().await.map(|()| firsts)
    }

    /// Takes up to `limit` messages of those that came due at `from` or later, and counts an attempt.
    pub(crate) async fn claim(
        self,
        Holder(holder): Holder,
        lease: Duration,
        (topic, Due(from)): (&str, Due),
        limit: usize,
    ) -> Result<Vec<Claimed>, Failure> {
        let (table, lock) = (self.through("due"), self.locking(SKIP_LOCKED));
        let due =
            format!("FROM {table} WHERE topic = ? AND due BETWEEN ? AND {{now_ms}} ORDER BY due");
        let limit = Value::Integer(limit.try_into().unwrap_or_default());
        let which = [Value::Text(topic.into()), Value::Integer(from), limit];
        let take = format!(
            "UPDATE {} SET due = {{now_ms}} + ?, holder = ?, attempts = attempts + 1",
            self.tables.by_id(NAME)
        );
        let terms = [millis(lease), Value::Integer(holder)];
        let read = |rows: Vec<Vec<Value>>| {
            Vec::from_iter(rows.iter().filter_map(|row| Claimed::read(row)))
        };

        // Without a transaction, the handlers start one round trip sooner.
        let access = if self.findings.is_autocommit_fit { Access::Bare } else { Access::Write };
        let mut errand = self.tables.errand(access);
        let mut claimed = if self.dialect() == Dialect::Postgres {
            // A limit that the planner cannot see keeps it to the index's order, whatever it expects.
            let sql = format!(
                "WITH found AS (SELECT ctid, due {due} LIMIT (SELECT ?::bigint FROM {UNFLUSHED}){lock}) \
                 {take} WHERE ctid = ANY (ARRAY(SELECT ctid FROM found)) \
                 RETURNING id, attempts, payload, (SELECT max(due) FROM found)"
            );
            read(self.run(&mut errand, &sql, &[&which[..], &terms].concat()).await?)
        } else {
            let sql = format!("SELECT id, attempts + 1, payload, due {due} LIMIT ?{lock}");
            let found = read(self.run(&mut errand, &sql, &which).await?);
            let ids = Vec::from_iter(found.iter().map(|it| it.id));
            self.run_on(&mut errand, &format!("{take} WHERE {{ids}}"), &terms, &ids).await?;
            found
        };
        claimed.sort_unstable_by_key(|it| it.id);
        errand.commit().await.map(|()| claimed)
    }

    /// A row that is locked needs no lease: its handler's transaction has it.
    pub(crate) async fn renew(
        self,
        holder: Holder,
        lease: Duration,
        ids: &[MessageId],
    ) -> Result<(), Failure> {
        let mut errand = self.tables.errand(Access::Write);
        let free =
            self.held(&mut errand, Fence(holder, None), ids, self.locking(SKIP_LOCKED)).await?;
        let sql =
            format!("UPDATE {} SET due = {{now_ms}} + ? WHERE {{ids}}", self.tables.by_id(NAME));
        self.run_on(&mut errand, &sql, &[millis(lease)], &free).await?;
        errand.commit().await
    }

    /// Deletes a message in its handler's transaction. Returns whether `holder` still had it.
    pub(crate) async fn take_out(
        self,
        scope: &mut impl Query,
        holder: Holder,
        id: MessageId,
    ) -> Result<bool, Failure> {
        let action = (&*self.tables.delete_from(NAME), &[][..]);
        Ok(self.change(scope, Fence(holder, None), action, &[id], " FOR UPDATE").await? > 0)
    }

    /// Deletes messages that are delivered. Returns how many `holder` still had.
    pub(crate) async fn remove(self, holder: Holder, ids: &[MessageId]) -> Result<usize, Failure> {
        self.change_all(holder, &self.tables.delete_from(NAME), ids).await
    }

    /// Undoes the claims of messages whose handlers were interrupted. Returns the same.
    pub(crate) async fn release(self, holder: Holder, ids: &[MessageId]) -> Result<usize, Failure> {
        let table = self.tables.by_id(NAME);
        let action =
            format!("UPDATE {table} SET holder = 0, attempts = attempts - 1, due = {{now_ms}}");
        self.change_all(holder, &action, ids).await
    }

    async fn change_all(
        self,
        holder: Holder,
        action: &str,
        ids: &[MessageId],
    ) -> Result<usize, Failure> {
        let mut errand = self.tables.errand(Access::Write);
        let changed = self.change(&mut errand, Fence(holder, None), (action, &[]), ids, "").await?;
        errand.commit().await.map(|()| changed)
    }

    /// Records failures. Returns, for each, whether `holder` still had it.
    pub(crate) async fn put_back(
        self,
        holder: Holder,
        setbacks: &[Setback],
    ) -> Result<Vec<bool>, Failure> {
        let (mut errand, mut were_held) = (self.tables.errand(Access::Write), Vec::new());
        for Setback { id, attempt, attempts, pause, error } in setbacks {
            let due = if pause.is_some() { "{now_ms} + ?" } else { "NULL" };
            let action = format!(
                "UPDATE {} SET holder = 0, attempts = ?, error = ?, due = {due}",
                self.tables.by_id(NAME)
            );
            let values = [Value::Integer((*attempts).into()), Value::Bytes(error.clone().into())];
            let values = Vec::from_iter(values.into_iter().chain(pause.map(millis)));
            let fence = Fence(holder, Some(*attempt));
            were_held
                .push(self.change(&mut errand, fence, (&action, &values), &[*id], "").await? > 0);
        }
        errand.commit().await.map(|()| were_held)
    }

    /// Does an `action` to those of `ids` that are within the `fence`, and counts them.
    ///
    /// MySQL cannot say which those were, and would wait for a row that a successor has locked. So
    /// it is asked first, with this `lock`.
    async fn change(
        self,
        connection: &mut impl Query,
        fence: Fence,
        (action, values): (&str, &[Value]),
        ids: &[MessageId],
        lock: &str,
    ) -> Result<usize, Failure> {
        let sql = format!("{action} WHERE {}", fence.condition());
        let values = [values, &fence.values()].concat();
        if self.dialect() != Dialect::MySql {
            return Ok(self
                .run_on(connection, &(sql + " RETURNING holder"), &values, ids)
                .await?
                .len());
        }
        let held = self.held(connection, fence, ids, lock).await?;
        self.run_on(connection, &sql, &values, &held).await.map(|_| held.len())
    }

    async fn held(
        self,
        connection: &mut impl Query,
        fence: Fence,
        ids: &[MessageId],
        lock: &str,
    ) -> Result<Vec<MessageId>, Failure> {
        let sql =
            format!("SELECT id FROM {} WHERE {}{lock}", self.tables.by_id(NAME), fence.condition());
        let rows = self.run_on(connection, &sql, &fence.values(), ids).await?;
        Ok(rows.iter().flatten().filter_map(id_of).collect())
    }
}

impl Claimed {
    fn read(row: &[Value]) -> Option<Self> {
        let [id, attempts, json, due] = row.as_array()?;
        let (attempts, json) = (count(attempts), bytes(json).to_vec());
        Some(Self { id: id_of(id)?, attempts, json, due: Due(integer(due)?) })
    }
}
