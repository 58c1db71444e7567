//! PostgreSQL, and the engines that speak its protocol.

pub mod branches;
mod checks;
mod codes;
mod context;
mod lexer;
mod query;
pub mod questions;
mod session;
mod statements;
mod study;

pub use self::checks::{Check, Restoration, Survey};
pub use self::codes::{
    Outdated, Report, Severity, commit_failure, confirm_loss, guarded_commit,
    guarded_commit_failure, may_be_loss, sqlstate,
};
pub use self::context::{Context, SchemaVersion};
pub use self::lexer::Syntax;
pub use self::query::{asks_session, is_plain_read};
pub use self::session::{FollowUp, SessionState};
pub use self::statements::{read, read_in_any_syntax, study, study_in_any_syntax};
pub use self::study::{LISTEN_REFUSAL, Mark, Study};
