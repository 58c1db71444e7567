//! What txscope's drivers share: the pool, its builder, and replica routing.
//!
//! Applications use it through the `txscope` crate.

#![warn(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

pub mod background;
mod builder;
mod connector;
mod credentials;
mod gate;
mod isolation;
mod manager;
mod own_pool;
mod plan;
mod pool;
mod routing;
mod sessions;
mod stock;
mod unpooled;

pub use builder::{Builder, Limits, Setup};
pub use connector::{
    Connector, Hosts, Profile, Role, bad_url, cannot_connect, describe, warn_of_failed_cancel,
};
pub use credentials::{Credentials, Login};
pub use gate::{ForeignPool, Gate, Permit};
pub use isolation::DefaultIsolation;
pub use own_pool::{Adapt, Adapted, Assemble, OwnPool};
pub use pool::Pooled;
pub use routing::Pools;
pub use sessions::SessionPolicy;
pub use unpooled::Unpooled;
