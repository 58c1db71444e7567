//! A driver that does nothing, so that only the engine is measured.

use std::sync::Arc;

use txscope::driver::{
    Cancel, Description, Driver, Failure, Mode, Options, Request, SavepointName, Settings, Source,
    Statement,
};
use txscope::{Error, Isolation, async_trait};

pub(crate) type Db = Source<Null>;

pub(crate) fn data_source() -> Db {
    Source::new(Null, Settings::new())
}

pub(crate) struct Null;

pub(crate) struct Nothing;

#[async_trait]
impl Cancel for Nothing {
    async fn cancel(&self) {}
}

impl Statement<Null> for Nothing {
    type Output = ();

    async fn run(&mut self, (): &mut (), _: Mode) -> Result<(), Failure> {
        Ok(())
    }
}

#[async_trait]
impl Driver for Null {
    type Connection = ();

    fn describe(&self) -> Description {
        Description::new("null")
    }

    fn accept(&self, _: Options) -> Result<Isolation, Error> {
        Ok(Isolation::Serializable)
    }

    async fn acquire(&self, _: &Request) -> Result<(), Error> {
        Ok(())
    }

    fn release(&self, (): ()) {}

    fn canceller(&self, (): &()) -> Arc<dyn Cancel> {
        // A real driver has one for each connection, so no two threads share one.
        thread_local!(static CANCELLER: Arc<Nothing> = Arc::new(Nothing));
        CANCELLER.with(Arc::clone)
    }

    async fn begin(&self, _: &mut (), _: Options) -> Result<(), Failure> {
        Ok(())
    }

    async fn commit(&self, _: &mut ()) -> Result<(), Failure> {
        Ok(())
    }

    async fn rollback(&self, _: &mut ()) -> Result<(), Failure> {
        Ok(())
    }

    async fn create_savepoint(&self, _: &mut (), _: SavepointName) -> Result<(), Failure> {
        Ok(())
    }

    async fn rollback_to_savepoint(&self, _: &mut (), _: SavepointName) -> Result<(), Failure> {
        Ok(())
    }

    async fn release_savepoint(&self, _: &mut (), _: SavepointName) -> Result<(), Failure> {
        Ok(())
    }
}
