//! Replicas, failover, PgBouncer, Galera and Group Replication.
//! `cargo xtask test --clusters` runs these.

mod failover;
mod galera;
mod group_replication;
mod kept_statements;
mod notifications;
mod pair;
mod pgbouncer;
mod read_your_writes;
mod replicas;
mod standby;
mod transfers;
mod two_phase;
