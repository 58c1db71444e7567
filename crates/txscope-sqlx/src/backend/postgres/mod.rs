//! Postgres.

mod client;
mod memory;
mod protocol;
mod signal;
mod two_phase;
