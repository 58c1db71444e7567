//! What callers are told when things go wrong, against what the database holds.

/// Makes a test for each driver from `async fn name(driver: Driver)`.
macro_rules! each {
    ($drivers:tt $($name:ident),+ $(,)?) => { $(each!(@one $drivers $name);)+ };
    (@one $drivers:tt $name:ident) => {
        mod $name {
            xtask::variants!($drivers each, $name);
        }
    };
    (@run $driver:ident $name:ident) => { super::$name(each!(@driver $driver)).await };
    (@driver postgres) => { $crate::rig::Driver::Postgres };
    (@driver from_pool) => { $crate::rig::Driver::FromPool };
    (@driver mariadb) => { $crate::rig::Driver::MariaDb };
    (@driver mysql) => { $crate::rig::Driver::MySql };
    (@driver sqlite) => { $crate::rig::Driver::Sqlite };
}

mod cancellation;
mod endings;
mod many;
mod matrix;
mod pipelining;
mod pool;
mod retry_codes;
mod rig;
mod round_trips;
mod storm;
mod streams;
mod timeout_storm;
mod unconfirmed;
