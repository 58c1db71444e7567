//! Splits the two byte streams of a connection into protocol messages. No I/O.

use std::borrow::Cow;

use super::Direction::{self, ToClient, ToServer};
use crate::Engine;

pub(super) const CANCEL_TAG: &str = "CancelRequest";

const CANCEL_REQUEST: u32 = 80_877_102;
const SSL_REQUEST: u32 = 80_877_103;
const GSSENC_REQUEST: u32 = 80_877_104;

const CLIENT_COMPRESS: u16 = 0x0020;
const CLIENT_SSL: u16 = 0x0800;
const SERVER_MORE_RESULTS_EXISTS: u8 = 0x08;

/// A whole message at the front of a buffer.
pub(super) struct Frame<'a> {
    /// With the header.
    pub(super) length: usize,
    /// `None` for bytes that cannot be parsed.
    pub(super) tag: Option<Cow<'static, str>>,
    /// What follows the header, unless that is a credential.
    pub(super) body: &'a [u8],
    /// It reads as MySQL's OK to one statement of several, after which the server goes on.
    pub(super) is_interim: bool,
}

/// How far a connection has come, which decides how its next bytes are framed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framer {
    /// The client's next message has no type byte.
    PostgresStartup,
    /// The server's next message is one byte, which accepts or declines encryption.
    PostgresNegotiation,
    Postgres,
    MySqlGreeting,
    MySqlLogin,
    MySqlCommands,
    /// Encrypted, compressed, or not this protocol at all.
    Opaque,
}

impl Framer {
    pub(super) fn new(engine: Engine) -> Self {
        match engine {
            Engine::Postgres => Self::PostgresStartup,
            Engine::MariaDb | Engine::MySql => Self::MySqlGreeting,
        }
    }

    /// The first message in `bytes`, if all of it has arrived. The caller must consume it.
    pub(super) fn next<'a>(&mut self, direction: Direction, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let first = *bytes.first()?;
        match (*self, direction) {
            (Self::Opaque, _) => self.give_up(bytes),
            // No startup packet is long enough to start otherwise; a TLS record does.
            (Self::PostgresStartup, ToServer) if first != 0 => self.give_up(bytes),
            (Self::PostgresStartup | Self::PostgresNegotiation, ToServer) => self.startup(bytes),
            (Self::PostgresNegotiation, ToClient) if first != b'E' => {
                *self = if first == b'N' { Self::PostgresStartup } else { Self::Opaque };
                Some(frame(1, "SSLResponse", bytes.get(..1)?))
            }
            (Self::PostgresStartup | Self::PostgresNegotiation | Self::Postgres, _) => {
                self.typed(direction, bytes)
            }
            (Self::MySqlGreeting | Self::MySqlLogin | Self::MySqlCommands, _) => {
                self.packet(direction, bytes)
            }
        }
    }

    fn give_up<'a>(&mut self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        *self = Self::Opaque;
        Some(Frame { length: bytes.len(), tag: None, body: &[], is_interim: false })
    }

    fn startup<'a>(&mut self, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let length = u32::from_be_bytes(*bytes.first_chunk()?) as usize;
        if length < 8 {
            return self.give_up(bytes);
        }
        let (code, body) = bytes.get(4..length)?.split_first_chunk()?;
        let (tag, body, next) = match u32::from_be_bytes(*code) {
            SSL_REQUEST => ("SSLRequest", body, Self::PostgresNegotiation),
            GSSENC_REQUEST => ("GSSENCRequest", body, Self::PostgresNegotiation),
            CANCEL_REQUEST => (CANCEL_TAG, &[][..], Self::Postgres),
            _ => ("Startup", body, Self::Postgres),
        };
        *self = next;
        Some(frame(length, tag, body))
    }

    fn typed<'a>(&mut self, direction: Direction, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let [kind, size @ ..] = *bytes.first_chunk::<5>()?;
        let length = 1 + u32::from_be_bytes(size) as usize;
        if length < 5 {
            return self.give_up(bytes);
        }
        let body = bytes.get(5..length)?;
        let secret = matches!((direction, kind), (ToServer, b'p') | (ToClient, b'R' | b'K'));
        Some(frame(length, char::from(kind).to_string(), if secret { &[] } else { body }))
    }

    fn packet<'a>(&mut self, direction: Direction, bytes: &'a [u8]) -> Option<Frame<'a>> {
        let [low, middle, high, sequence] = *bytes.first_chunk()?;
        let length = 4 + u32::from_le_bytes([low, middle, high, 0]) as usize;
        let payload = bytes.get(4..length)?;
        let (tag, body): (_, &[u8]) = match (*self, direction, payload) {
            (Self::MySqlGreeting, ToServer, _) => {
                let flags = payload.first_chunk().map_or(0, |flags| u16::from_le_bytes(*flags));
                let readable = flags & (CLIENT_SSL | CLIENT_COMPRESS) == 0;
                *self = if readable { Self::MySqlLogin } else { Self::Opaque };
                (if flags & CLIENT_SSL == 0 { "Login" } else { "SSLRequest" }, &[])
            }
            (_, ToServer, [command, rest @ ..]) if sequence == 0 => {
                // COM_CHANGE_USER logs in again.
                let login = *command == 0x11;
                *self = if login { Self::MySqlLogin } else { Self::MySqlCommands };
                (command_name(*command), if login { &[] } else { rest })
            }
            (_, ToClient, [0xff, _, _, text @ ..]) => ("ERR", text),
            (Self::MySqlGreeting, ToClient, _) => ("Greeting", payload),
            (Self::MySqlLogin, ToClient, [0x00, ..]) => ("OK", payload),
            (Self::MySqlLogin, _, _) => ("Auth", &[]),
            // Later in an answer, a zero starts a row.
            (_, ToClient, [0x00, ..]) if sequence == 1 => ("OK", payload),
            (_, ToClient, [0xfe, ..]) => ("EOF", payload),
            _ => ("Data", payload),
        };
        // The count of rows and the insert id come before the status, in a byte each if under 251.
        let is_interim = matches!(body, [0, ..251, ..251, status, ..] if status & SERVER_MORE_RESULTS_EXISTS != 0);
        Some(Frame { is_interim, ..frame(length, tag, body) })
    }
}

fn frame(length: usize, tag: impl Into<Cow<'static, str>>, body: &[u8]) -> Frame<'_> {
    Frame { length, tag: Some(tag.into()), body, is_interim: false }
}

fn command_name(command: u8) -> &'static str {
    match command {
        0x01 => "COM_QUIT",
        0x02 => "COM_INIT_DB",
        0x03 => "COM_QUERY",
        0x0e => "COM_PING",
        0x11 => "COM_CHANGE_USER",
        0x16 => "COM_STMT_PREPARE",
        0x17 => "COM_STMT_EXECUTE",
        0x18 => "COM_STMT_SEND_LONG_DATA",
        0x19 => "COM_STMT_CLOSE",
        0x1a => "COM_STMT_RESET",
        0x1f => "COM_RESET_CONNECTION",
        _ => "Command",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TLS_RECORD: &[u8] = b"\x16\x03\x01\x02\x00\x01";

    fn startup(code: u32, body: &[u8]) -> Vec<u8> {
        [&(8 + body.len() as u32).to_be_bytes()[..], &code.to_be_bytes(), body].concat()
    }

    fn typed(kind: u8, body: &[u8]) -> Vec<u8> {
        [&[kind][..], &(4 + body.len() as u32).to_be_bytes(), body].concat()
    }

    fn packet(sequence: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_le_bytes()[..3], &[sequence], payload].concat()
    }

    /// Feeds each flight in two pieces, split at every byte, and expects the same messages.
    fn check(engine: Engine, flights: &[(Direction, Vec<u8>)], expected: &[&str]) {
        for split in 0..=flights.iter().map(|(_, bytes)| bytes.len()).max().unwrap() {
            let (mut framer, mut seen) = (Framer::new(engine), Vec::new());
            for (direction, bytes) in flights {
                let mut buffer = Vec::new();
                for piece in <[_; 2]>::from(bytes.split_at(split.min(bytes.len()))) {
                    buffer.extend_from_slice(piece);
                    while let Some(Frame { length, tag, body, .. }) =
                        framer.next(*direction, &buffer)
                    {
                        seen.extend(tag.map(|tag| format!("{tag}:{}", body.escape_ascii())));
                        buffer.drain(..length);
                    }
                }
                assert!(buffer.is_empty(), "bytes left over when split at {split}");
            }
            assert_eq!(seen, expected, "split at {split}");
        }
    }

    #[test]
    fn postgres_goes_on_in_plaintext_when_tls_is_declined() {
        let flights = [
            (ToServer, startup(SSL_REQUEST, b"")),
            (ToClient, b"N".to_vec()),
            (ToServer, startup(3 << 16, b"user")),
            (ToServer, [typed(b'p', b"secret"), typed(b'P', b"SELECT"), typed(b'S', b"")].concat()),
            (ToClient, [typed(b'N', b"notice"), typed(b'Z', b"I")].concat()),
        ];
        let expected = [
            "SSLRequest:",
            "SSLResponse:N",
            "Startup:user",
            "p:",
            "P:SELECT",
            "S:",
            "N:notice",
            "Z:I",
        ];
        check(Engine::Postgres, &flights, &expected);
    }

    #[test]
    fn postgres_is_opaque_once_tls_starts() {
        let flights = [
            (ToServer, startup(SSL_REQUEST, b"")),
            (ToClient, b"S".to_vec()),
            (ToServer, TLS_RECORD.to_vec()),
            (ToClient, TLS_RECORD.to_vec()),
        ];
        check(Engine::Postgres, &flights, &["SSLRequest:", "SSLResponse:S"]);
        check(Engine::Postgres, &flights[2..], &[]);
    }

    #[test]
    fn a_cancel_request_is_one_message() {
        let flights = [(ToServer, startup(CANCEL_REQUEST, b"pid.key."))];
        check(Engine::Postgres, &flights, &["CancelRequest:"]);
    }

    #[test]
    fn an_impossible_length_passes_through() {
        check(Engine::Postgres, &[(ToServer, vec![0, 0, 0, 3, 9])], &[]);
        check(Engine::Postgres, &[(ToClient, vec![b'E', 0, 0, 0, 0, 9])], &[]);
    }

    #[test]
    fn mysql_packets_are_told_apart() {
        let rows = [packet(1, b"a"), packet(2, b"\0"), packet(3, b""), packet(4, b"\xfe")];
        let flights = [
            (ToClient, packet(0, b"hello")),
            (ToServer, packet(1, b"\0\x02secret")),
            (ToClient, packet(2, b"\xfeplugin")),
            (ToServer, packet(3, b"secret")),
            (ToClient, packet(4, b"\0")),
            (ToServer, [packet(0, b"\x19id"), packet(0, b"\x03SELECT")].concat()),
            (ToClient, rows.concat()),
            (ToClient, packet(1, b"\xff..no")),
        ];
        let expected = "Greeting:hello Login: Auth: Auth: OK:\\x00 COM_STMT_CLOSE:id \
                        COM_QUERY:SELECT Data:a Data:\\x00 Data: EOF:\\xfe ERR:no";
        check(Engine::MariaDb, &flights, &expected.split(' ').collect::<Vec<_>>());
    }

    #[test]
    fn mysql_is_opaque_once_tls_starts_even_within_a_flight() {
        let flights = [
            (ToClient, packet(0, b"hello")),
            (ToServer, [&packet(1, &CLIENT_SSL.to_le_bytes()), TLS_RECORD].concat()),
            (ToClient, TLS_RECORD.to_vec()),
        ];
        check(Engine::MariaDb, &flights, &["Greeting:hello", "SSLRequest:"]);
    }
}
