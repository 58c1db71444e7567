//! Finding out whether a transaction has written anything, which no status flag says.

use txscope_core::driver::Failure;

use super::answer::Ask;
use super::counters::{self, Counters};
use super::session::SessionRecord;
use super::statements::Examined;

/// What is known of one transaction's writes.
#[derive(Debug, Default)]
pub struct WriteWatch(Writes);

#[derive(Debug, Default)]
enum Writes {
    #[default]
    Assumed,
    NoStatement,
    /// If the counters say so. A query can write through a function, and a view can hide that.
    Since(Counters),
}

impl WriteWatch {
    /// For a transaction that has just begun.
    pub fn start() -> Self {
        Self(Writes::NoStatement)
    }

    /// Comes before each statement. It costs a round trip if the first is no plain write.
    pub async fn note(
        &mut self,
        (session, connection): (&mut SessionRecord, &mut impl Ask),
        statement: &Examined,
    ) -> Result<(), Failure> {
        match self.0 {
            _ if statement.changes_rows => self.0 = Writes::Assumed,
            Writes::NoStatement => {
                let answer = Box::pin(session.send(connection, counters::QUERY)).await.check()?;
                self.0 = Counters::read(&answer).map_or(Writes::Assumed, Writes::Since);
            }
            Writes::Assumed | Writes::Since(_) => {}
        }
        Ok(())
    }

    /// Whether the transaction may have written.
    pub async fn has_written(
        &self,
        session: &mut SessionRecord,
        connection: &mut impl Ask,
    ) -> Result<bool, Failure> {
        let Writes::Since(before) = &self.0 else { return Ok(matches!(self.0, Writes::Assumed)) };
        let answer = session.send(connection, counters::QUERY).await.check()?;
        Ok(Counters::read(&answer).is_none_or(|now| !now.since(before).has_only(counters::READING)))
    }
}
