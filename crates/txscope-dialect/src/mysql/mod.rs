//! MySQL, MariaDB, and the engines that speak their protocol.
//!
//! Neither client library asks the server to track a session's state, and sqlx hides even the
//! status flags. So a [`Monitor`] asks: along with a COMMIT where it can, and in a round trip of its
//! own only after code that it cannot see into.

mod answer;
mod branches;
mod codes;
mod counters;
mod ending;
mod functions;
mod guard;
mod lexer;
mod monitor;
mod query;
mod repetition;
mod rollback;
mod server;
mod session;
mod settings;
mod statements;
mod writes;

pub use self::answer::{Answer, Ask};
pub use self::branches::finished;
pub use self::codes::{Remedy, is_lost_savepoint, oversized, server_error, unseen_conflict};
pub use self::ending::Ending;
pub use self::guard::Sight;
pub use self::lexer::Syntax;
pub use self::monitor::{End, Monitor, Trail};
pub use self::query::{asks_session, is_plain_read};
pub use self::repetition::{Repetition, refuses_bulk, with_rows};
pub use self::server::{Flavor, SERVER_RUN, Version};
pub use self::session::{Scrutiny, SessionRecord, Wear};
pub use self::settings::Settings;
pub use self::statements::{Examined, read};
pub use self::writes::WriteWatch;
