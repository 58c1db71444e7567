//! What each kind of statement does.

use std::iter;

use super::functions::{WAITING, is_built_in};
use super::lexer::{Lexer, Syntax};
use super::server::{Flavor, Version};
use crate::reading::{Effect, Reading, Residue};
use crate::token::{SEMICOLON, Token, Tokens};

const DOT: Token<'_> = Token::Symbol(b'.');
const CONTROL: &[&str] = &["COMMIT", "ROLLBACK", "SAVEPOINT", "RELEASE", "XA"];
const QUERIES: &[&str] =
    &["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "VALUES", "TABLE", "DO", "SHOW"];
const OTHER_PLAIN: &[&str] = &["DESCRIBE", "DESC", "EXPLAIN", "DEALLOCATE", "SIGNAL", "GET"];
const DEFINITIONS: &[&str] = &["ALTER", "CREATE", "DROP", "RENAME", "TRUNCATE", "GRANT", "REVOKE"];
const MAINTENANCE: &[&str] = &["CHECK", "OPTIMIZE", "REPAIR", "CACHE", "UNLOCK"];
const ADMINISTRATION: &[&str] = &["RESET", "INSTALL", "UNINSTALL", "START", "STOP", "CHANGE"];
const PLAIN_ENGINES: &[&str] = &["MEMORY", "HEAP", "MYISAM", "ARIA", "CSV"];
const ROUTINES: &[&str] = &["PROCEDURE", "FUNCTION", "TRIGGER", "EVENT", "PACKAGE"];
const TRANSACTION_SETTINGS: &[&str] = &[
    "AUTOCOMMIT",
    "TRANSACTION_ISOLATION",
    "TRANSACTION_READ_ONLY",
    "TX_ISOLATION",
    "TX_READ_ONLY",
    "COMPLETION_TYPE",
];
/// A prepared statement keeps the values that these had when it was prepared.
const PARSER_SETTINGS: &[&str] =
    &["SQL_MODE", "CHARACTER_SET_CLIENT", "CHARACTER_SET_CONNECTION", "COLLATION_CONNECTION"];

/// A text's [`Reading`], and what else it shows that must be asked of the server.
#[derive(Clone, Copy, Debug, Default)]
pub struct Examined {
    /// What it does to the transaction and the session.
    pub reading: Reading,
    /// It may call a stored function.
    pub(super) calls_routine: bool,
    /// It has a DO, which on MariaDB turns every error into a warning.
    pub(super) muffles_errors: bool,
    /// It writes nothing, and may answer as usual though it was stopped.
    pub(super) only_waits: bool,
    /// It has an INSERT, UPDATE, DELETE or REPLACE.
    pub(super) changes_rows: bool,
    pub(super) changes_temporary: bool,
    pub(super) makes_plain_temporary: bool,
    pub(super) names_autocommit: bool,
}

/// Reads `sql` as a session with this syntax does.
pub fn read(sql: &[u8], version: Version, syntax: Syntax) -> Reading {
    examine(sql, version, syntax).reading
}

pub(super) fn examine(sql: &[u8], version: Version, syntax: Syntax) -> Examined {
    let (mut tokens, mut found) = (Lexer::new(sql, version, syntax), Examined::default());
    let mut may_switch = true;
    let reading = Reading::of_script(iter::from_fn(|| {
        let sets_mode = tokens.clone().next_statement().is_some_and(|first| first.is(&["SET"]));
        let mut reading = next_reading(&mut tokens, &mut found)?;
        // The server reads one statement at a time, so one of them can change how the rest is read.
        if sets_mode && reading.outdates_statements && std::mem::take(&mut may_switch) {
            let (mut later, mut syntaxes) = (Reading::default(), 0);
            for syntax in Syntax::all_for(tokens.text.0) {
                let mut rest = tokens.clone();
                (rest.syntax, syntaxes) = (syntax, syntaxes + 1);
                later =
                    iter::from_fn(|| next_reading(&mut rest, &mut found)).fold(later, Reading::or);
            }
            // After a second change, it may be that no one syntax reads it all.
            if later.outdates_statements && syntaxes > 1 {
                later = later.or(Effect::Opaque.into());
            }
            reading = reading.or(later);
        }
        Some(reading)
    }));
    Examined {
        reading,
        muffles_errors: found.muffles_errors && version.flavor == Flavor::MariaDb,
        only_waits: found.only_waits && !found.calls_routine && reading.effect == Effect::Plain,
        ..found
    }
}

fn next_reading(tokens: &mut Lexer<'_>, found: &mut Examined) -> Option<Reading> {
    let first = tokens.find(|token| ![SEMICOLON, Token::Symbol(b'(')].contains(token))?;
    let mut reading = statement(first, tokens);
    // Where a routine's body ends takes a parser to tell. Defining one commits, so nothing that
    // follows is let into a transaction.
    if first.is(&["CREATE", "ALTER"]) && defines_routine(tokens) {
        tokens.for_each(drop);
        return Some(reading);
    }
    let is_definition = first.is(DEFINITIONS);
    let is_temporary = is_definition && reading.residue == Residue::State;
    found.changes_rows |= first.is(&["INSERT", "UPDATE", "DELETE", "REPLACE"]);
    found.changes_temporary |= is_temporary;
    // Whether the last name was that of a table, which a list of columns may follow.
    let (mut previous, mut is_table) = ([SEMICOLON, first], false);
    for token in tokens.take_while(|token| *token != SEMICOLON) {
        let residue = match (previous, token) {
            ([before, name], Token::Symbol(b'(')) if !is_table && !is_definition => {
                let is_built_in = matches!(name, Token::Word(word) if is_built_in(word));
                let is_named = matches!(name, Token::Word(_) | Token::Name(_));
                let is_known = before != DOT && (is_built_in || name.is(WAITING));
                found.calls_routine |= is_named && !is_known;
                found.muffles_errors |= first.is(&["DO"]);
                found.only_waits |= first.is(&["SELECT", "DO"]) && name.is(WAITING);
                if name.names(&["GET_LOCK"]) { Residue::Lock } else { Residue::None }
            }
            ([Token::Variable, Token::Symbol(b':')], Token::Symbol(b'=')) => Residue::State,
            ([_, into], Token::Variable) if into.is(&["INTO"]) => Residue::State,
            _ => Residue::None,
        };
        reading.residue = reading.residue.max(residue);
        let is_engine = previous.iter().any(|it| it.is(&["ENGINE"]));
        found.makes_plain_temporary |= is_temporary && is_engine && token.names(PLAIN_ENGINES);
        found.names_autocommit |= token.names(&["AUTOCOMMIT"]);
        is_table = previous[1].is(&["INTO"]) || is_table && (token == DOT || previous[1] == DOT);
        previous = [previous[1], token];
    }
    Some(reading)
}

fn defines_routine(rest: &Lexer<'_>) -> bool {
    let others = ["TABLE", "VIEW", "INDEX", "DATABASE", "SCHEMA", "USER", "ROLE", "SEQUENCE"];
    let kind = rest.statement().find(|token| token.is(ROUTINES) || token.is(&others));
    kind.is_some_and(|kind| kind.is(ROUTINES))
}

fn statement(first: Token<'_>, rest: &Lexer<'_>) -> Reading {
    let state = Reading::from(Residue::State);
    let creates_temporary_table = || {
        let mut tokens = rest.statement().skip_while(|token| token.is(&["OR", "REPLACE"]));
        ["TEMPORARY", "TABLE"].iter().all(|it| tokens.next().is_some_and(|token| token.is(&[it])))
    };
    match () {
        () if first.is(QUERIES) || first.is(OTHER_PLAIN) => Effect::Plain.into(),
        () if first.is(&["USE"]) => Reading { outdates_statements: true, ..state },
        () if first.is(&["PREPARE", "HANDLER"]) => state,
        () if first.is(&["CREATE"]) && creates_temporary_table() => state,
        () if first.is(&["CREATE"])
            && rest.soon(3, &["TEMPORARY"])
            && rest.soon(4, &["SEQUENCE"]) =>
        {
            Reading { effect: Effect::Commits, ..state }
        }
        () if first.is(&["DROP"]) && rest.soon(1, &["TEMPORARY", "PREPARE"]) => state,
        () if first.is(&["SET"]) => set(rest),
        _ => {
            let effect = effect(first, rest);
            // A procedure's changes of database and mode end with it. Dynamic SQL's do not.
            let outdates_statements = effect == Effect::Opaque && !first.is(&["CALL", "LOAD"]);
            Reading { outdates_statements, ..effect.into() }
        }
    }
}

fn effect(first: Token<'_>, rest: &Lexer<'_>) -> Effect {
    // With more after it, BEGIN opens one of MariaDB's blocks.
    let is_bare = || rest.statement().all(|token| token.is(&["WORK"]));
    if first.is(CONTROL)
        || first.is(&["BEGIN"]) && is_bare()
        || first.is(&["START"]) && rest.soon(1, &["TRANSACTION"])
    {
        Effect::Controls
    } else if first.is(&["LOCK", "FLUSH", "BACKUP"]) {
        Effect::Locks
    } else if first.is(&["ANALYZE"]) {
        if rest.soon(2, &["TABLE", "TABLES"]) { Effect::Commits } else { Effect::Plain }
    } else if [DEFINITIONS, MAINTENANCE, ADMINISTRATION].iter().any(|kind| first.is(kind))
        || first.is(&["LOAD"]) && rest.soon(1, &["INDEX"])
    {
        Effect::Commits
    } else {
        Effect::Opaque
    }
}

fn set(rest: &Lexer<'_>) -> Reading {
    let assigns = |names| targets(rest).any(|target| target.names(names));
    let effect = match () {
        () if rest.soon(2, &["TRANSACTION"]) || assigns(TRANSACTION_SETTINGS) => Effect::Controls,
        () if rest.soon(1, &["PASSWORD"]) => return Effect::Commits.into(),
        () if rest.soon(1, &["STATEMENT", "DEFAULT"]) => return Effect::Opaque.into(),
        () => Effect::Plain,
    };
    let is_charset = rest.statement().any(|token| token.is(&["NAMES", "CHARSET", "CHARACTER"]));
    let outdates_statements = is_charset || assigns(PARSER_SETTINGS);
    Reading { effect, residue: Residue::State, outdates_statements }
}

/// What the rest of a SET assigns to.
fn targets<'a>(rest: &Lexer<'a>) -> impl Iterator<Item = Token<'a>> {
    let (mut depth, mut previous) = (0_usize, SEMICOLON);
    rest.statement().filter_map(move |token| {
        match token {
            Token::Symbol(b'(') => depth += 1,
            Token::Symbol(b')') => depth = depth.saturating_sub(1),
            Token::Symbol(b':') => return None,
            _ => {}
        }
        let before = std::mem::replace(&mut previous, token);
        (depth == 0 && token == Token::Symbol(b'=')).then_some(before)
    })
}
