//! What SQL says that it will do, in the terms that only Postgres has.

use txscope_core::driver::{Damage, Failure};
use txscope_core::{Error, ErrorKind};

use crate::reading::Reading;

/// Why LISTEN is refused.
pub const LISTEN_REFUSAL: &str = "no notification could ever reach the caller from a pooled \
    connection, so LISTEN was refused; use `Postgres::notifications`, or `PgListener` with sqlx";

const COPY_REFUSAL: &str = "COPY to or from the client needs a stream, so it was not sent; use \
    the COPY methods of `connection()`";

/// Something that a statement may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// It may change the session's [`Context`](super::Context).
    ShiftsContext,
    /// It means the same in every context, and takes no snapshot that a question might take first.
    IgnoresContext,
    /// It calls a procedure, or a function that is not known to leave the session alone.
    Calls,
    /// It makes or drops objects that only its session sees.
    ChangesTemporary,
    /// It drops every prepared statement, the client library's own included.
    Deallocates,
    /// Its columns are those of a cursor or statement that it names. The server does not check
    /// that they are still the ones that it described.
    BorrowsColumns,
    /// It runs code that is neither in sight nor in the catalog.
    HidesSql,
    /// It surely leaves something to commit: a changed row, or a notification.
    Writes,
    /// It closes cursors, perhaps the driver's own too.
    ClosesCursors,
    /// LISTEN.
    Listens,
    /// COPY from the client.
    CopiesIn,
    /// COPY to the client.
    CopiesOut,
}

/// A [`Reading`], and the marks of all the text's statements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Study {
    /// What every database has in common.
    pub reading: Reading,
    marks: u16,
}

impl Study {
    /// What must be assumed of SQL that nobody saw.
    pub fn unseen() -> Self {
        Self::from(Mark::HidesSql).or(Mark::ShiftsContext)
    }

    /// Whether any statement has `mark`.
    pub fn has(self, mark: Mark) -> bool {
        self.marks & Self::from(mark).marks != 0
    }

    /// What this and `other` do together.
    #[must_use]
    pub fn or(self, other: impl Into<Self>) -> Self {
        let other = other.into();
        Self { reading: self.reading.or(other.reading), marks: self.marks | other.marks }
    }

    /// Whether the next statement can be read, looked up and sent before this one has run.
    pub fn may_be_followed(self) -> bool {
        let ordinary = Self::from(Mark::Calls).or(Mark::Writes).or(Mark::IgnoresContext);
        self.or(ordinary) == ordinary
    }

    /// Refuses what a call that only waits for an answer cannot do.
    pub fn admit(self) -> Result<Self, Failure> {
        let refusal = if self.has(Mark::Listens) {
            LISTEN_REFUSAL
        } else if self.has(Mark::CopiesIn) || self.has(Mark::CopiesOut) {
            COPY_REFUSAL
        } else {
            return Ok(self);
        };
        Err(Failure::new(Error::new(ErrorKind::Unsupported, refusal), Damage::Statement))
    }
}

impl From<Mark> for Study {
    fn from(mark: Mark) -> Self {
        Self { reading: Reading::default(), marks: 1 << mark as u8 }
    }
}

impl<T: Into<Reading>> From<T> for Study {
    fn from(reading: T) -> Self {
        Self { reading: reading.into(), marks: 0 }
    }
}
