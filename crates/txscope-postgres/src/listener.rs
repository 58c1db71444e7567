//! The task that keeps a connection listening.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::select;
use scopeguard::ScopeGuard;
use tokio::sync::oneshot;
use txscope_core::{Error, ErrorKind};
use txscope_dialect::Writes;
use txscope_pool::background::Background;
use txscope_pool::{Connector, Pools, Role, Unpooled};
use txscope_url::Pooler;

use crate::connector::PostgresConnector;
use crate::errors::classify;
use crate::inbox::{Inbox, Missed};
use crate::wire::Wire;

/// The server cuts a longer name short in silence, but refuses it to `pg_notify`.
const MAX_NAME: usize = 63;
/// The longest time between two checks that the server still answers.
const HEARTBEAT: Duration = Duration::from_secs(15);
/// The pause before connecting again, at first and at most.
const PAUSE: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(5)];

type Connection = <PostgresConnector as Connector>::Connection;

pub(crate) struct Listener {
    /// The LISTEN commands.
    commands: String,
    inbox: Arc<Inbox>,
    listening: Unpooled<PostgresConnector>,
    /// Its connections drop their notifications.
    deaf: Unpooled<PostgresConnector>,
    heartbeat: Duration,
    background: Background,
}

/// A connection on which LISTEN is in force.
struct Subscription {
    connection: Connection,
    role: Role,
    /// Closes the socket when dropped, even if a request is still unanswered.
    wire: ScopeGuard<Wire, fn(Wire)>,
}

impl Listener {
    pub(crate) fn new(
        pools: &Pools<PostgresConnector>,
        channels: impl Iterator<Item: AsRef<str>>,
        inbox: &Arc<Inbox>,
    ) -> Result<Self, Error> {
        let commands = channels.map(|it| listen_to(it.as_ref())).collect::<Result<String, _>>()?;
        if commands.is_empty() {
            return Err(Error::new(
                ErrorKind::Config,
                "`notifications` was given no channel; name one",
            ));
        }
        let connector = pools.connector();
        if connector.url.pooler == Pooler::Transaction {
            return Err(behind_pooler("`pgbouncer=true` says that there is a pooler"));
        }
        Ok(Self {
            commands,
            inbox: Arc::clone(inbox),
            listening: pools.unpooled(connector.with_inbox(Arc::clone(inbox))),
            deaf: pools.unpooled(connector.clone()),
            heartbeat: connector.url.endpoint.keepalive.map_or(HEARTBEAT, |it| it.min(HEARTBEAT)),
            background: Background::start()?,
        })
    }

    /// Tells `started` how the first attempt went, and then listens until the data source is closed.
    pub(crate) async fn run(self, started: oneshot::Sender<Result<(), Error>>) {
        let _end = scopeguard::guard((), |()| self.inbox.end());
        let listen = async {
            match self.subscribe().await {
                Ok(first) => {
                    let _ = started.send(Ok(()));
                    self.keep_listening(first).await;
                }
                Err(error) => _ = started.send(Err(error)),
            }
        };
        select(pin!(self.listening.closed()), pin!(listen)).await;
    }

    async fn keep_listening(&self, mut subscription: Subscription) {
        let [shortest, longest] = PAUSE;
        let mut pause = shortest;
        loop {
            let since = Instant::now();
            let mut error = self.watch(subscription).await;
            // A server that drops each connection at once gets longer pauses too.
            pause = if since.elapsed() > longest { shortest } else { pause };
            subscription = loop {
                tracing::warn!(target: "txscope", %error, ?pause, "notifications are not arriving");
                tokio::time::sleep(pause).await;
                pause = longest.min(pause * 2);
                match self.subscribe().await {
                    Ok(subscription) => break subscription,
                    Err(next) => error = next,
                }
            };
            // Only now, or what is sent after the reader has caught up could be missed as well.
            self.inbox.push(Err(Missed));
        }
    }

    /// Returns why the subscription is of no more use.
    async fn watch(&self, subscription: Subscription) -> Error {
        let Subscription { mut connection, role, wire } = subscription;
        while self.background.within(self.heartbeat, wire.closed()).await.is_none() {
            match self.in_time(PostgresConnector::probe(&mut connection)).await {
                Ok(profile) if profile.role == role => {}
                Ok(_) => return lost("the server has changed its role"),
                Err(error) => return error,
            }
        }
        lost("the connection was closed")
    }

    async fn subscribe(&self) -> Result<Subscription, Error> {
        let (mut connection, profile) = self.listening.open().await?;
        let wire = scopeguard::guard(connection.wire.clone(), (|it| it.close()) as fn(Wire));
        if profile.role == Role::Standby {
            let message = "only a standby answers, and notifications do not reach one; put the \
                           primary among the connection string's hosts";
            return Err(Error::new(ErrorKind::Unsupported, message));
        }
        let is_direct = wire.protocol().is_direct;
        if !is_direct {
            self.test_pooler(&mut connection).await?;
        }
        self.send(&connection, &self.commands).await?;
        Ok(Subscription { connection, role: profile.role, wire })
    }

    /// A pooler in transaction mode accepts LISTEN and delivers nothing, and does not say its mode.
    async fn test_pooler(&self, connection: &mut Connection) -> Result<(), Error> {
        let channel = &self.inbox.test_channel;
        let (other, _) = self.deaf.open().await?;
        let _closing = scopeguard::guard(other.wire.clone(), |wire| wire.close());
        self.send(connection, &format!("LISTEN {channel}")).await?;
        let arrival = self.inbox.test_arrived.notified();
        self.send(&other, &format!("NOTIFY {channel}")).await?;
        let arrived = self.background.within(self.listening.connect_timeout(), arrival).await;
        self.send(connection, &format!("UNLISTEN {channel}")).await?;
        arrived.ok_or_else(|| behind_pooler("a test notification did not come through a pooler"))
    }

    async fn send(&self, connection: &Connection, sql: &str) -> Result<(), Error> {
        let sent = connection.client.batch_execute(sql);
        self.in_time(async { Ok(sent.await.map_err(|it| classify(it, Writes::Refused))?) }).await
    }

    async fn in_time<T>(&self, answer: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let limit = self.listening.connect_timeout();
        let answer = self.background.within(limit, answer).await;
        answer.unwrap_or_else(|| Err(lost(format!("the server did not answer in {limit:?}"))))
    }
}

fn listen_to(channel: &str) -> Result<String, Error> {
    if !(1..=MAX_NAME).contains(&channel.len()) || channel.contains('\0') {
        let message = format!(
            "{channel:?} cannot name a channel; use a name of 1 to {MAX_NAME} bytes, with no NUL"
        );
        return Err(Error::new(ErrorKind::Config, message));
    }
    Ok(format!("LISTEN \"{}\";", channel.replace('"', "\"\"")))
}

fn lost(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Connection, message.into())
}

fn behind_pooler(sign: &str) -> Error {
    let message = format!(
        "{sign}, and one in transaction mode delivers no notifications; listen on a second \
         `Postgres` that connects to the server itself, or to a pooler in session mode"
    );
    Error::new(ErrorKind::Unsupported, message)
}
