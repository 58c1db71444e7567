//! What [`install`](crate::install) runs, for your own migration tool. Each is safe to repeat, and
//! brings the tables of an earlier release up to date.

/// For PostgreSQL. The tables go into the first schema of the search path.
pub const POSTGRES: &str = concat!(include_str!("1/postgres.sql"), include_str!("2/postgres.sql"));

/// For MySQL and MariaDB.
pub const MYSQL: &str = concat!(include_str!("1/mysql.sql"), include_str!("2/mysql.sql"));

/// For SQLite.
pub const SQLITE: &str = concat!(include_str!("1/sqlite.sql"), include_str!("2/sqlite.sql"));
