//! SQLite.

mod codes;
mod lexer;
pub mod pragmas;
mod statements;

pub use self::codes::{Report, busy, commit_failure, rolled_back_natively};
pub use self::statements::{file_names, has_question_mark, only_selects, read, settings};
