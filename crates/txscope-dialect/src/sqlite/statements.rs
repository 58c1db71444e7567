//! What each kind of statement does.

use std::iter;
use std::ops::Range;

use super::lexer::Lexer;
use super::pragmas;
use crate::reading::{Effect, Reading, Residue};
use crate::token::{Depth, SEMICOLON, Token, Tokens};

const CONTROL: &[&str] = &["BEGIN", "COMMIT", "END", "ROLLBACK", "SAVEPOINT", "RELEASE"];
const PREAMBLE: &[&str] = &["EXPLAIN", "QUERY", "PLAN", "CREATE", "TEMP", "TEMPORARY"];

/// Reads `sql` as SQLite does.
pub fn read(sql: &[u8]) -> Reading {
    Reading::of_script(statements(sql).map(|(first, rest)| match first {
        _ if first.is(CONTROL) => Effect::Controls.into(),
        _ if leaves_state(first, &rest) => Residue::State.into(),
        _ => Reading::default(),
    }))
}

fn leaves_state(first: Token<'_>, rest: &Lexer<'_>) -> bool {
    let is_temporary = || {
        let mut head = rest.statement().take(8);
        rest.soon(1, &["TEMP", "TEMPORARY"])
            || head.any(|it| it.names(&["temp"])) && head.next() == Some(Token::Symbol(b'.'))
    };
    let outlasts = |name: String| name != "defer_foreign_keys" && pragmas::changes_session(&name);
    first.is(&["ATTACH", "DETACH"])
        || first.is(&["CREATE"]) && is_temporary()
        || setting(first, rest).is_some_and(outlasts)
}

/// The name, in lower case, of each PRAGMA that `sql` gives a value.
pub fn settings(sql: &[u8]) -> impl Iterator<Item = String> {
    statements(sql).filter_map(|(first, rest)| setting(first, &rest))
}

fn setting(first: Token<'_>, rest: &Lexer<'_>) -> Option<String> {
    // It takes effect as it is prepared, so EXPLAIN does not stop it.
    let mut tokens = iter::once(first).chain(rest.statement()).skip_while(|it| it.is(PREAMBLE));
    tokens.next().filter(|it| it.is(&["PRAGMA"]))?;
    let mut name = None;
    for token in tokens {
        match token {
            Token::Symbol(b'=' | b'(') => break,
            Token::Word(text) | Token::Name(text) | Token::Text(text) => name = Some(text),
            _ => {}
        }
    }
    let has_value = rest.statement().any(|it| matches!(it, Token::Symbol(b'=' | b'(')));
    name.filter(|_| has_value).map(|name| String::from_utf8_lossy(name).to_ascii_lowercase())
}

/// Whether `sql` has a parameter that is written `?` or `?1`.
pub fn has_question_mark(sql: &[u8]) -> bool {
    Lexer::new(sql).any(|token| token == Token::Symbol(b'?'))
}

/// Where in `sql` each ATTACH and VACUUM INTO has the expression that names its file.
pub fn file_names(sql: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let offset = |tokens: &Lexer<'_>| sql.len() - tokens.unread();
    statements(sql).filter_map(move |(first, mut rest)| {
        let before_name = if first.is(&["ATTACH"]) {
            usize::from(rest.soon(1, &["DATABASE"]))
        } else if first.is(&["VACUUM"]) {
            rest.statement().position(|token| token.is(&["INTO"]))? + 1
        } else {
            return None;
        };
        rest.by_ref().take(before_name).for_each(drop);
        let (mut name, mut depth) = (offset(&rest)..offset(&rest), Depth::default());
        while let Some(token) = rest.next() {
            if token == SEMICOLON || depth.is_outermost(token) && token.is(&["AS"]) {
                break;
            }
            name.end = offset(&rest);
        }
        Some(name).filter(|name| !name.is_empty())
    })
}

/// Each statement's first token, and what follows that.
fn statements(sql: &[u8]) -> impl Iterator<Item = (Token<'_>, Lexer<'_>)> {
    let mut tokens = Lexer::new(sql);
    iter::from_fn(move || {
        let (first, rest) = (tokens.next_statement()?, tokens.clone());
        skip_statement(first, &mut tokens);
        Some((first, rest))
    })
}

/// A trigger's body has semicolons, and an END, of its own. A virtual table's arguments can be
/// any tokens at all.
fn skip_statement<'a>(first: Token<'a>, tokens: &mut Lexer<'a>) {
    let kind = iter::once(first).chain(tokens.statement()).find(|token| !token.is(PREAMBLE));
    let mut is_in_body = kind.is_some_and(|kind| kind.is(&["TRIGGER"]));
    let (mut previous, mut depth) = (first, Depth::default());
    for token in tokens {
        if depth.is_outermost(token) && token == SEMICOLON && !is_in_body {
            return;
        }
        is_in_body &= !(previous == SEMICOLON && token.is(&["END"]));
        previous = token;
    }
}

/// Whether every statement of `sql` is a SELECT, which cannot change the database.
pub fn only_selects(sql: &[u8]) -> bool {
    statements(sql).all(|(first, _)| first.is(&["SELECT"]))
}
