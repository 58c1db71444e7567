//! The two kinds of connection, as one.

use std::borrow::Cow;

use futures::future::join;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, Statement};
use txscope_core::driver::Failure;
use txscope_dialect::postgres::{SessionState, Study, confirm_loss, may_be_loss};
use txscope_pool::Pooled;

use crate::ask::{self, ask_all};
use crate::connector::PostgresConnector;
use crate::guest::Guest;
use crate::wire::Watch;

pub(crate) enum Origin {
    Own(Pooled<PostgresConnector>),
    Guest(Guest),
}

/// A prepared statement, and whether it is from before this call.
pub(crate) struct Prepared {
    pub(crate) statement: Statement,
    pub(crate) was_cached: bool,
}

impl Origin {
    pub(crate) fn client(&self) -> &Client {
        match self {
            Self::Own(own) => &own.client,
            Self::Guest(guest) => &guest.client,
        }
    }

    pub(crate) fn state(&mut self) -> &mut SessionState {
        match self {
            Self::Own(own) => &mut own.state,
            Self::Guest(guest) => &mut guest.state,
        }
    }

    /// Whether each transaction may get another of the server's sessions.
    pub(crate) fn is_pooled(&self) -> bool {
        matches!(self, Self::Own(own) if own.wire.protocol().is_pooled())
    }

    /// Whether the server has reported a change of context since this was last asked.
    pub(crate) fn take_shift(&self) -> bool {
        matches!(self, Self::Own(own) if std::mem::take(&mut own.wire.protocol().has_shifted))
    }

    /// Fails if the wire has shown that the user's SQL ended the transaction.
    pub(crate) fn check_not_ended(&self) -> Result<(), Failure> {
        if let Self::Own(own) = self { own.check_not_ended() } else { Ok(()) }
    }

    /// Asks for the session's context, unless it is known.
    pub(crate) async fn learn_context(&mut self, study: Study) -> Result<(), Failure> {
        match self {
            Self::Own(own) => {
                let own = &mut **own;
                ask::context(&own.client, &mut own.state, study).await
            }
            Self::Guest(guest) => ask::context(&guest.client, &mut guest.state, study).await,
        }
    }

    /// Empties the caches if they are of no more use, and returns whether it has.
    fn renew(&mut self) -> bool {
        let is_outdated = self.state().take_outdated();
        if is_outdated {
            self.client().clear_type_cache();
            if let Self::Own(own) = self {
                own.statements.clear();
            }
        }
        is_outdated
    }

    /// Finds `sql` in the cache of one of the driver's own connections, with what it says.
    pub(crate) fn cached(&mut self, sql: &str, types: &[Type]) -> Option<(Prepared, Study)> {
        matches!(self, Self::Own(_)).then(|| self.renew());
        let Self::Own(own) = self else { return None };
        let key = with_types(own.state.cache_key(sql), types);
        let (statement, study) = own.statements.get(&*key)?.clone();
        Some((Prepared { statement, was_cached: true }, study))
    }

    /// Prepares `sql` through the cache.
    pub(crate) async fn prepare(
        &mut self,
        sql: &str,
        types: &[Type],
        study: Study,
    ) -> Result<Prepared, tokio_postgres::Error> {
        let is_outdated = self.renew();
        if let Some((cached, _)) = self.cached(sql, types) {
            return Ok(cached);
        }
        let key = self.state().cache_key(sql);
        match self {
            Self::Own(own) => {
                let is_pooled = own.wire.protocol().is_pooled();
                let text =
                    if is_pooled { own.state.shared_text(sql).into() } else { Cow::from(sql) };
                let statement = Box::pin(own.client.prepare_typed(&text, types)).await?;
                own.statements
                    .insert(with_types(key, types).into_owned(), (statement.clone(), study));
                Ok(Prepared { statement, was_cached: false })
            }
            // The pool's own cache, so that its owner can empty it. It has no bound of its own.
            Self::Guest(guest) => {
                let cache = &guest.client.statement_cache;
                let mut size = cache.size();
                if is_outdated || size > guest.cache_limit {
                    cache.clear();
                    size = 0;
                }
                let statement = Box::pin(guest.client.prepare_typed_cached(&key, types)).await;
                if statement.is_err() {
                    cache.remove(&key, types);
                }
                Ok(Prepared { statement: statement?, was_cached: cache.size() == size })
            }
        }
    }

    pub(crate) fn forget(&mut self, sql: &str, types: &[Type]) {
        let key = self.state().cache_key(sql);
        match self {
            Self::Own(own) => drop(own.statements.remove(&*with_types(key, types))),
            Self::Guest(guest) => drop(guest.client.statement_cache.remove(&key, types)),
        }
    }

    /// Sends a command that may wait for the next statement, where that is possible.
    pub(crate) async fn soon(&self, sql: String) -> Result<(), Failure> {
        match self {
            Self::Own(own) => own.wire.protocol().defer_savepoint(sql),
            Self::Guest(guest) => guest.command(&sql).await?,
        }
        Ok(())
    }

    pub(crate) async fn commit(&self, last: Option<&str>) -> Result<(), Failure> {
        match self {
            Self::Own(own) => own.commit(last).await,
            Self::Guest(guest) => guest.commit(last).await,
        }
    }

    /// Sends the driver's own SQL, after which there is no transaction to watch.
    pub(crate) async fn command(&self, sql: &str) -> Result<(), Failure> {
        match self {
            Self::Own(own) => own.command(Some(sql), Watch::Off).await,
            Self::Guest(guest) => guest.command(sql).await,
        }
    }

    pub(crate) async fn rollback(&self) -> Result<(), Failure> {
        match self {
            Self::Own(own) => own.rollback().await,
            Self::Guest(guest) => guest.command("ROLLBACK").await,
        }
    }

    /// Runs `call`, which makes one request, with `sql` behind it in the same round trip.
    pub(crate) async fn followed<T>(
        &self,
        call: impl Future<Output = T>,
        sql: &str,
    ) -> (T, Result<Vec<String>, Failure>) {
        match self {
            Self::Own(own) => own.followed(call, sql).await,
            Self::Guest(guest) => join(call, ask_all(&guest.client, sql)).await,
        }
    }

    /// Finds out whether a failure has taken the connection with it, and why.
    pub(crate) async fn judge(&self, mut failure: Failure) -> Failure {
        if may_be_loss(&failure) && !self.answers().await {
            failure = confirm_loss(failure);
        }
        match self {
            Self::Own(own) => own.with_farewell(failure),
            Self::Guest(_) => failure,
        }
    }

    pub(crate) async fn answers(&self) -> bool {
        self.client().check_connection().await.is_ok()
    }
}

/// One text with other types is another statement. No text has a zero in it.
fn with_types<'a>(key: Cow<'a, str>, types: &[Type]) -> Cow<'a, str> {
    if types.is_empty() {
        return key;
    }
    format!("{key}\0{:?}", Vec::from_iter(types.iter().map(Type::oid))).into()
}
