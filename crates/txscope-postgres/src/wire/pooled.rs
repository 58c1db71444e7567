//! Named statements, behind a pooler that may give each transaction another server.
//!
//! The server never learns the client's names: each use parses the text afresh, as the unnamed
//! statement. Where the pooler keeps statements, a second use gives it one to keep.
//!
//! Such a pooler prepares it on other servers as it needs, and none of those can tell that the
//! tables have changed since the client learnt the types. So the parameters' types are spelled out,
//! and the columns are compared at each use.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};

use bytes::BytesMut;
use txscope_dialect::postgres::{Mark, Syntax, study};

use super::messages::{put, text};

#[derive(Default)]
pub(super) struct PooledStatements {
    definitions: HashMap<Vec<u8>, Definition>,
    /// The statements that have been described since the last simple query.
    fresh: HashSet<Vec<u8>>,
    pub(super) are_kept: bool,
}

#[derive(Default)]
struct Definition {
    /// The text and the types, as in a Parse.
    bytes: Vec<u8>,
    copies_in: bool,
    /// The server's ParameterDescription, which reads as the types of a Parse.
    types: Option<Vec<u8>>,
    columns: Option<Columns>,
    life: Life,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Life {
    #[default]
    Unused,
    Used,
    Kept,
}

/// A digest of the names and types in a RowDescription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Columns(u64);

impl Columns {
    pub(super) fn of(description: &[u8]) -> Self {
        let (mut hasher, mut rest) =
            (DefaultHasher::new(), description.get(2..).unwrap_or_default());
        while !rest.is_empty() {
            let (name, field) = text(rest);
            // It has the table, the column's number, the type, its size, its modifier and a format.
            [Some(name), field.get(6..16)].into_iter().flatten().for_each(|it| hasher.write(it));
            rest = field.get(18..).unwrap_or_default();
        }
        Self(hasher.finish())
    }
}

/// What was sent in place of a message.
pub(super) enum Rewritten {
    /// One like it.
    Alike,
    /// One like it, whose answer is to be [learnt](PooledStatements::learn) for this statement.
    Describe(Vec<u8>),
    Bind(Binding),
}

pub(super) struct Binding {
    /// The name that was sent.
    pub(super) statement: Vec<u8>,
    /// A Parse of our own went first.
    pub(super) parses: bool,
    pub(super) copies_in: bool,
    /// The columns that the answer must have, if they are to be compared.
    pub(super) columns: Option<Columns>,
}

impl PooledStatements {
    /// Sends nothing for a message that names no statement. Only the driver's own calls `may_keep`,
    /// since it alone can repeat a statement whose columns have changed.
    pub(super) fn send(
        &mut self,
        (tag, body): (u8, &[u8]),
        (syntax, may_keep): (Syntax, bool),
        output: &mut BytesMut,
    ) -> Option<Rewritten> {
        match (tag, body) {
            (b'P', [1..=u8::MAX, ..]) => {
                let (name, bytes) = text(body);
                let copies_in = study(text(bytes).0, syntax).has(Mark::CopiesIn);
                let definition = Definition { bytes: bytes.to_vec(), copies_in, ..<_>::default() };
                self.definitions.insert(name.to_vec(), definition);
                put(output, b'P', &[b"\0", bytes]);
            }
            (b'B', _) => {
                let (portal, rest) = text(body);
                let (name, parameters) = text(rest);
                let keeps = self.are_kept && may_keep;
                let binding = self.definitions.get_mut(name)?.parse(name, keeps, output);
                put(output, b'B', &[portal, b"\0", &binding.statement, b"\0", parameters]);
                return Some(Rewritten::Bind(binding));
            }
            (b'D', [b'S', name @ ..]) => {
                put(output, tag, &[b"S\0"]);
                self.fresh.insert(text(name).0.to_vec());
                return Some(Rewritten::Describe(text(name).0.to_vec()));
            }
            (b'C', [b'S', name @ ..]) => {
                self.fresh.remove(text(name).0);
                let closed = self.definitions.remove(text(name).0);
                let is_kept = closed.is_some_and(|it| it.life == Life::Kept);
                put(output, tag, &[if is_kept { body } else { b"S\0" }]);
            }
            (b'Q', _) => {
                self.age();
                return None;
            }
            _ => return None,
        }
        Some(Rewritten::Alike)
    }

    /// A transaction may have ended without using what it has prepared. Whoever uses that later
    /// must not take its description for a new one.
    fn age(&mut self) {
        for name in self.fresh.drain() {
            let definition = self.definitions.get_mut(&name);
            definition.into_iter().for_each(|it| it.life = it.life.max(Life::Used));
        }
    }

    /// Takes a reply to the Describe of `name`.
    pub(super) fn learn(&mut self, name: &[u8], tag: u8, body: &[u8]) {
        match (self.definitions.get_mut(name), tag) {
            (Some(definition), b't') => definition.types = Some(body.to_vec()),
            (Some(definition), b'T') => definition.columns = Some(Columns::of(body)),
            _ => {}
        }
    }
}

impl Definition {
    /// Sends the Parse that must go before a Bind, if there is one.
    fn parse(&mut self, name: &[u8], keeps: bool, output: &mut BytesMut) -> Binding {
        let (life, copies_in) = (self.life, self.copies_in);
        let Some(types) = self.types.as_ref().filter(|_| keeps && life != Life::Unused) else {
            put(output, b'P', &[b"\0", &self.bytes]);
            self.life = life.max(Life::Used);
            return Binding { statement: Vec::new(), parses: true, copies_in, columns: None };
        };
        if life != Life::Kept {
            // The pooler's statement for the same text with other columns would fail for good.
            let mark = format!("\n-- columns {:x}", self.columns.map_or(0, |it| it.0));
            put(output, b'P', &[name, b"\0", text(&self.bytes).0, mark.as_bytes(), b"\0", types]);
        }
        self.life = Life::Kept;
        let (statement, parses) = (name.to_vec(), life != Life::Kept);
        Binding { statement, parses, copies_in, columns: self.columns }
    }
}
