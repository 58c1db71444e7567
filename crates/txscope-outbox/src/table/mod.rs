//! `txscope_outbox`, and all SQL on it.

mod claims;
mod messages;
mod rows;

pub(crate) use self::claims::{Claimed, Holder, Setback};
pub(crate) use self::rows::{Due, Findings, LONGEST, Table};
