//! Opening, checking and cancelling the driver's own connections.

use std::sync::Arc;

use tokio_postgres::config::{self, SslMode, SslNegotiation};
use tokio_postgres::{Client, Config};
use txscope_core::driver::{Description, Position};
use txscope_core::{BoxError, Error, Isolation};
use txscope_dialect::Dialect;
use txscope_dialect::postgres::{SchemaVersion, SessionState, questions};
use txscope_pool::{Connector, Hosts, Limits, Login, Profile, bad_url, cannot_connect};
use txscope_tls::Transport;
use txscope_url::{Address, ChannelBinding, PostgresUrl};

use crate::cancel::Canceller;
use crate::dial::{Dialer, NoTls, Peer};
use crate::inbox::{Inbox, deliver};
use crate::own_connection::OwnConnection;
use crate::wire::{Handover, Protocol, Wire};
use crate::{ask, errors};

/// Connects to the servers of one connection string.
#[derive(Clone)]
pub struct PostgresConnector {
    pub(crate) url: PostgresUrl,
    login: Login,
    dialer: Arc<Dialer>,
    /// Where its connections put their notifications.
    inbox: Option<Arc<Inbox>>,
    schema: SchemaVersion,
    pub(crate) limits: Limits,
}

impl PostgresConnector {
    pub(crate) fn describe(&self) -> Description {
        txscope_pool::describe("postgresql", &self.url.endpoint)
    }

    pub(crate) fn with_inbox(&self, inbox: Arc<Inbox>) -> Self {
        Self { inbox: Some(inbox), ..self.clone() }
    }

    async fn config(&self) -> Result<Config, Error> {
        let (url, mut config) = (&self.url, Config::new());
        let (user, password) = self.login.get(&url.endpoint).await?;
        user.map(|user| config.user(user));
        password.map(|password| config.password(password.expose()));
        url.endpoint.database.as_ref().map(|database| config.dbname(database));
        url.application_name.as_ref().map(|name| config.application_name(name));
        url.options.as_ref().map(|options| config.options(options));
        config.channel_binding(match url.channel_binding {
            ChannelBinding::Disable => config::ChannelBinding::Disable,
            ChannelBinding::Prefer => config::ChannelBinding::Prefer,
            ChannelBinding::Require => config::ChannelBinding::Require,
        });
        // What `Handover` needs. The connection string's mode is applied when dialling.
        config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
        Ok(config)
    }

    async fn open(
        &self,
        address: &Address,
        attempts: &[Transport],
        config: &Config,
    ) -> Result<OwnConnection, BoxError> {
        let mut errors = Vec::<BoxError>::new();
        for peer in Peer::resolve(address).await? {
            for transport in attempts {
                let socket = match self.dialer.dial(&peer).await {
                    Ok(socket) => socket,
                    Err(error) => {
                        errors.push(error.into());
                        break;
                    }
                };
                match self.start(socket, &peer, *transport, config).await {
                    Ok(connection) => return Ok(connection),
                    Err(error) => errors.push(error),
                }
            }
        }
        // What a server said is worth more than an address that was refused, or a missing option.
        let worth = |error: &BoxError| (error.is::<tokio_postgres::Error>(), !error.is::<NoTls>());
        Err(errors.into_iter().rev().max_by_key(worth).unwrap_or_else(|| "no address".into()))
    }

    async fn start(
        &self,
        socket: Box<dyn crate::wire::Io>,
        peer: &Peer,
        transport: Transport,
        config: &Config,
    ) -> Result<OwnConnection, BoxError> {
        let socket = self.dialer.secure(socket, peer, transport).await?;
        let wire = Wire::new(socket, Protocol::new(self.url.pooler));
        let (client, connection) = config.connect_raw(wire.clone(), Handover).await?;
        tokio::spawn(wire.drive(deliver(connection, self.inbox.clone())));
        let canceller = Arc::new(Canceller {
            token: client.cancel_token(),
            wire: wire.clone(),
            dialer: Arc::clone(&self.dialer),
            peer: peer.clone(),
            transport,
            background: self.limits.background,
        });
        let mut connection = OwnConnection::new((client, wire), canceller, &self.limits);
        if self.limits.statement_cache > 0 && connection.can_keep_statements().await {
            connection.state = SessionState::new(Some(self.schema.clone()));
        }
        Ok(connection)
    }
}

impl Connector for PostgresConnector {
    type Connection = OwnConnection;
    type Native = Client;

    const DIALECT: Dialect = Dialect::Postgres;

    fn new(url: &str, login: Login, limits: &Limits) -> Result<Self, Error> {
        let url: PostgresUrl = url.parse().map_err(bad_url)?;
        for address in &url.endpoint.addresses {
            txscope_tls::attempts(&url.endpoint.tls, address, Dialer::BEST)?;
        }
        let dialer = Arc::new(Dialer::new(&url)?);
        Ok(Self {
            url,
            login,
            dialer,
            inbox: None,
            schema: SchemaVersion::default(),
            limits: limits.clone(),
        })
    }

    fn hosts(&self) -> Hosts {
        Hosts::of(&self.url.endpoint, self.url.target)
    }

    async fn connect(&self, host: usize) -> Result<OwnConnection, Error> {
        let endpoint = &self.url.endpoint;
        let address = endpoint.addresses.get(host);
        let address = address.ok_or_else(|| cannot_connect(&host, "there is no such host"))?;
        let attempts = txscope_tls::attempts(&endpoint.tls, address, Dialer::BEST)?;
        let opened = self.open(address, attempts, &self.config().await?).await;
        opened.map_err(|error| errors::refused_connection(address, error))
    }

    async fn probe(connection: &mut OwnConnection) -> Result<Profile, Error> {
        let probed = ask::profile(&connection.client).await;
        connection.wire.settled().await;
        let ((profile, pid), mut protocol) = (probed?, connection.wire.protocol());
        // A pooler, whether or not we were told of it, hands out keys of its own.
        protocol.is_direct = pid.is_some() && pid == protocol.cancel_pid;
        Ok(profile)
    }

    fn is_clean(connection: &OwnConnection) -> bool {
        connection.is_clean()
    }

    async fn settle(connection: &mut OwnConnection) -> Result<(), Error> {
        Ok(connection.settle().await?)
    }

    fn native(connection: &mut OwnConnection) -> Option<&mut Client> {
        Arc::get_mut(&mut connection.client)
    }

    async fn replayed(connection: &mut OwnConnection) -> Option<Position> {
        ask::position(&connection.client, questions::REPLAYED).await.ok()
    }

    fn replica_runs(isolation: Isolation) -> bool {
        isolation != Isolation::Serializable
    }

    async fn close(connection: OwnConnection) {
        let wire = connection.wire.clone();
        drop(connection);
        wire.closed().await;
    }
}

impl std::fmt::Debug for PostgresConnector {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PostgresConnector").finish_non_exhaustive()
    }
}
