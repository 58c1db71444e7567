//! Two-phase commit, whose decision is the ordinary COMMIT of one database: the home.

mod audit;
mod branches;
mod builder;
mod driver;
mod handle;
mod members;
mod protocol;
mod recovery;
mod report;

pub use self::builder::CoordinatorBuilder;
pub use self::handle::Coordinator;
pub use self::report::{Recovery, Unsettled};
