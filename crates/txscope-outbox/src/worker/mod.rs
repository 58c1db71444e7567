//! Delivering messages.
//!
//! A worker is one task that claims, renews, settles and counts side by side, and one more for each
//! message in hand. It claims only what it can start at once.

mod attempt;
mod builder;
mod desk;
mod handler;
mod report;
mod settings;
mod settle;
mod shift;

pub use self::builder::{Worker, WorkerBuilder};
