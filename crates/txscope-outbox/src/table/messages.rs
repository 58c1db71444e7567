//! What senders and operators do with messages.

use std::time::Duration;

use txscope_core::driver::{Failure, Value};
use txscope_durable::internal::{Access, Dialect, Query, bytes, text};

use super::rows::{Due, NAME, Table, count, id_of, integer, millis};
use crate::message::{Backlog, DeadMessage, MessageId};

const PAGE: usize = 100;

impl Table<'_> {
    /// Returns a time before which it is not due.
    pub(crate) async fn insert(
        self,
        connection: &mut impl Query,
        id: MessageId,
        topic: &str,
        json: Vec<u8>,
        delay: Duration,
    ) -> Result<Due, Failure> {
        // There a claim that starts earlier must step over all that VACUUM has yet to remove.
        let returning = if self.dialect() == Dialect::Postgres { " RETURNING due" } else { "" };
        let sql = format!(
            "INSERT INTO {{schema}}.{NAME} (id, topic, payload, due) \
             VALUES (?, ?, ?, {{now_ms}} + ?){returning}"
        );
        let values = [
            Value::Text(id.to_string()),
            Value::Text(topic.into()),
            Value::Bytes(json),
            millis(delay),
        ];
        let rows = self.run(connection, &sql, &values).await?;
        Ok(rows.iter().flatten().find_map(integer).map_or(Due::EVER, Due))
    }

    pub(crate) async fn backlog(
        self,
        connection: &mut impl Query,
    ) -> Result<Vec<Backlog>, Failure> {
        let sql = format!(
            "SELECT topic, count(CASE WHEN due <= {{now_ms}} THEN 1 END), {{now_ms}} - min(due), \
             count(CASE WHEN due > {{now_ms}} THEN 1 END), count(*) - count(due) \
             FROM {{schema}}.{NAME} GROUP BY topic ORDER BY topic"
        );
        let read = |row: &Vec<Value>| {
            let [topic, waiting, age, scheduled, dead] = row.as_array()?;
            Some(Backlog {
                topic: text(topic).to_owned(),
                waiting: count(waiting),
                age: Duration::from_millis(count(age)),
                scheduled: count(scheduled),
                dead: count(dead),
            })
        };
        Ok(self.run(connection, &sql, &[]).await?.iter().filter_map(read).collect())
    }

    /// Likewise, on a connection of its own.
    pub(crate) async fn census(self) -> Result<Vec<Backlog>, Failure> {
        let mut errand = self.tables.errand(Access::Read);
        let backlog = self.backlog(&mut errand).await?;
        errand.commit().await.map(|()| backlog)
    }

    pub(crate) async fn dead(
        self,
        connection: &mut impl Query,
        after: Option<MessageId>,
    ) -> Result<Vec<DeadMessage>, Failure> {
        // MySQL has no partial index.
        let is_dead = if self.dialect() == Dialect::MySql { "dead = 1" } else { "due IS NULL" };
        let sql = format!(
            "SELECT id, topic, payload, attempts, error FROM {} WHERE {is_dead} AND id > ? \
             ORDER BY id LIMIT {PAGE}",
            self.through("dead")
        );
        let after = Value::Text(after.map(|id| id.to_string()).unwrap_or_default());
        let read = |row: &Vec<Value>| {
            let [id, topic, payload, attempts, error] = row.as_array()?;
            let [topic, payload, error] =
                [topic, payload, error].map(|it| String::from_utf8_lossy(bytes(it)).into_owned());
            Some(DeadMessage { id: id_of(id)?, topic, payload, attempts: count(attempts), error })
        };
        Ok(self.run(connection, &sql, &[after]).await?.iter().filter_map(read).collect())
    }

    /// Returns its topic, if it was dead.
    pub(crate) async fn requeue(
        self,
        connection: &mut impl Query,
        id: MessageId,
    ) -> Result<Option<String>, Failure> {
        let table = self.tables.by_id(NAME);
        let action = format!("UPDATE {table} SET due = {{now_ms}}, attempts = 0");
        self.change_dead(connection, &action, id).await
    }

    pub(crate) async fn delete_dead(
        self,
        connection: &mut impl Query,
        id: MessageId,
    ) -> Result<bool, Failure> {
        Ok(self.change_dead(connection, &self.tables.delete_from(NAME), id).await?.is_some())
    }

    async fn change_dead(
        self,
        connection: &mut impl Query,
        action: &str,
        id: MessageId,
    ) -> Result<Option<String>, Failure> {
        let (table, lock) = (self.tables.by_id(NAME), self.locking(" FOR UPDATE"));
        let find = format!("SELECT topic FROM {table} WHERE due IS NULL AND {{ids}}{lock}");
        let found = self.run_on(connection, &find, &[], &[id]).await?.concat();
        let Some(topic) = found.first() else { return Ok(None) };
        self.run_on(connection, &format!("{action} WHERE {{ids}}"), &[], &[id]).await?;
        Ok(Some(text(topic).to_owned()))
    }
}
