//! What users and drivers' handles call.

mod context;
mod data_source;
mod events;
mod internals;
mod lent;
mod manual;
mod retry;
mod run;
mod sandbox;
mod savepoint;
mod settings;
mod source;
mod status;

pub use self::context::{TxContext, current};
pub use self::events::Phase;
pub use self::internals::Internals;
pub use self::lent::Lent;
pub use self::manual::Transaction;
pub use self::retry::{Retry, RetryPolicy};
pub use self::run::Run;
pub use self::sandbox::rolled_back;
pub use self::savepoint::Savepoint;
pub use self::settings::Settings;
pub use self::source::Source;
