//! A connection of any driver, which keeps the engine from being generic.

use std::any::Any;
use std::sync::Arc;

use futures::future::BoxFuture;

use crate::driver::{Cancel, Command, Failure, OwnSql, Position, TwoPhase};

pub(crate) trait AnyConnection: Any + Send {
    fn send(&mut self, command: Command) -> BoxFuture<'_, Result<(), Failure>>;
    fn position(&mut self) -> BoxFuture<'_, Result<Position, Failure>>;
    fn own_sql(&mut self) -> Option<Box<dyn OwnSql + '_>>;
    fn two_phase(&mut self) -> Option<Box<dyn TwoPhase + '_>>;
    fn is_working(&self) -> bool;
    fn canceller(&self) -> Arc<dyn Cancel>;
    fn release(self: Box<Self>);
}
