//! MySQL and MariaDB.
//!
//! A transaction runs with `autocommit=0`, so that if the server ends it, as after a deadlock,
//! nothing that follows commits by itself. The setting is put back with the COMMIT or ROLLBACK.

mod client;
mod protocol;
mod two_phase;
