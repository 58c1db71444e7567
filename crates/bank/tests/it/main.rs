//! The bank's binary, run as its users run it.

#![cfg(unix)]

mod demo;
mod load;
mod serve;
mod support;
mod wire;
