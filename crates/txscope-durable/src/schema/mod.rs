//! What [`install`](crate::install) runs, for your own migration tool. Each is safe to repeat.

/// For PostgreSQL. The tables go into the first schema of the search path.
pub const POSTGRES: &str = include_str!("postgres.sql");

/// For MySQL and MariaDB.
pub const MYSQL: &str = include_str!("mysql.sql");

/// For SQLite.
pub const SQLITE: &str = include_str!("sqlite.sql");
