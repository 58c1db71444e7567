//! The answer to one of the client's requests, in which some replies are to our own messages.

use bytes::BytesMut;

use super::messages::{put, put_changed_columns};
use super::pooled::Columns;
use super::repeats::rows_of;

/// ParseComplete, BindComplete and CommandComplete.
const REPLIES_PER_COMMAND: usize = 3;

/// What is still to come, in this order.
#[derive(Default)]
pub(super) struct Answer {
    /// The replies to deferred commands.
    commands: usize,
    /// The description of BEGIN's portal.
    pub(super) is_guarded: bool,
    /// The reply to a Parse of our own.
    pub(super) parses: bool,
    pub(super) rest: Rest,
}

#[derive(Default)]
pub(super) enum Rest {
    /// It is all the client's.
    #[default]
    Plain,
    /// Likewise, and it describes this statement.
    Description(Vec<u8>),
    /// The client hears of its Bind only once the columns are seen to be these.
    Compared(Columns),
    /// They were not, and the client has been given an error.
    Spoiled,
    /// Several runs, of which the client hears only that the first has begun.
    Repeated { has_begun: bool, rows: u64 },
}

/// Whose reply it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Client,
    /// It confirms a deferred command.
    Command,
    Nobody,
}

impl Answer {
    pub(super) fn behind(commands: usize) -> Self {
        Self { commands: commands * REPLIES_PER_COMMAND, ..Self::default() }
    }

    /// Whether a deferred command has yet to be confirmed.
    pub(super) fn has_commands(&self) -> bool {
        self.commands > 0
    }

    /// Takes a reply other than an error. It may give the client one of our making.
    pub(super) fn read(&mut self, tag: u8, body: &[u8], output: &mut BytesMut) -> Reader {
        match (tag, &mut self.rest) {
            (b'1' | b'2' | b'C', _) if self.commands > 0 => {
                self.commands -= 1;
                return if tag == b'C' { Reader::Command } else { Reader::Nobody };
            }
            (b'n', _) if self.is_guarded => self.is_guarded = false,
            (b'1', _) if self.parses => self.parses = false,
            (b'2', Rest::Compared(_)) | (b'D' | b'C', Rest::Spoiled) => {}
            (b'T', Rest::Compared(columns)) if *columns == Columns::of(body) => {
                put(output, b'2', &[]);
                self.rest = Rest::Plain;
            }
            (b'T' | b'n', Rest::Compared(_)) => {
                put_changed_columns(output);
                self.rest = Rest::Spoiled;
            }
            (b'2', Rest::Repeated { has_begun: has_begun @ false, .. }) => {
                *has_begun = true;
                return Reader::Client;
            }
            (b'2' | b'D', Rest::Repeated { .. }) => {}
            (b'C', Rest::Repeated { rows, .. }) => *rows = rows.saturating_add(rows_of(body)),
            _ => return Reader::Client,
        }
        Reader::Nobody
    }
}
