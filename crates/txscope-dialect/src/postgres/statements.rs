//! What each kind of statement does.

use std::iter;

use super::context::Context;
use super::lexer::{Lexer, Syntax};
use super::study::{Mark, Study};
use crate::query::OPEN;
use crate::reading::{Effect, Reading, Residue};
use crate::token::{Depth, SEMICOLON, Token, Tokens};

const CONTROL: &[&str] =
    &["BEGIN", "START", "COMMIT", "END", "ROLLBACK", "ABORT", "SAVEPOINT", "RELEASE"];
const TRANSACTION_SETTINGS: &[&str] = &[
    "CHARACTERISTICS",
    "TRANSACTION",
    "TRANSACTION_ISOLATION",
    "TRANSACTION_READ_ONLY",
    "TRANSACTION_DEFERRABLE",
    "DEFAULT_TRANSACTION_ISOLATION",
    "DEFAULT_TRANSACTION_READ_ONLY",
    "DEFAULT_TRANSACTION_DEFERRABLE",
];
const DDL: &[&str] = &["CREATE", "ALTER", "DROP", "IMPORT"];
/// These name functions without calling them.
const ABOUT_OBJECTS: &[&str] = &["CREATE", "ALTER", "DROP", "GRANT", "REVOKE", "COMMENT"];
const TEMPORARY: &[&str] = &["TEMP", "TEMPORARY"];
const SESSION_LOCKS: &[&str] = &[
    "pg_advisory_lock",
    "pg_advisory_lock_shared",
    "pg_try_advisory_lock",
    "pg_try_advisory_lock_shared",
];
/// Words that often come before a parenthesis, and change nothing of a session.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "ALL", "AND", "ANY", "ARRAY", "AS", "CAST", "CONFLICT", "EXCEPT", "EXISTS", "FILTER", "FROM", "IN",
    "INTERSECT", "JOIN", "NOT", "ON", "OR", "OVER", "SELECT", "UNION", "USING", "VALUES", "WHERE",
    "avg", "coalesce", "count", "current_setting", "lower", "max", "min", "nextval", "now",
    "pg_advisory_xact_lock", "sum", "unnest", "upper",
];
/// How far ahead the last argument of a `set_config` is looked for.
const ARGUMENT_TOKENS: usize = 64;

const CLOSE: Token<'_> = Token::Symbol(b')');
const DOT: Token<'_> = Token::Symbol(b'.');
const OUTDATES: Reading =
    Reading { effect: Effect::Plain, residue: Residue::None, outdates_statements: true };

/// Reads `sql` as a session with this syntax does.
pub fn read(sql: &[u8], syntax: Syntax) -> Reading {
    study(sql, syntax).reading
}

/// Reads `sql`, unless the session's syntax would make a difference.
pub fn read_in_any_syntax(sql: &[u8]) -> Option<Reading> {
    study_in_any_syntax(sql).map(|study| study.reading)
}

/// Studies `sql` as a session with this syntax reads it.
pub fn study(sql: &[u8], syntax: Syntax) -> Study {
    let (mut tokens, mut all) = (Lexer::new(sql, syntax), Study::default());
    let script = Reading::of_script(iter::from_fn(|| {
        let first = tokens.next_statement()?;
        let one = by_its_start(first, &tokens).or(by_its_rest(first, &mut tokens, syntax));
        all = all.or(one);
        Some(one.reading)
    }));
    all.or(script)
}

/// Studies `sql`, unless the session's syntax would make a difference.
pub fn study_in_any_syntax(sql: &[u8]) -> Option<Study> {
    let standard = study(sql, Syntax::Standard);
    (!sql.contains(&b'\\') || study(sql, Syntax::Escaping) == standard).then_some(standard)
}

fn when(holds: bool, study: impl Into<Study>) -> Study {
    if holds { study.into() } else { Study::default() }
}

fn by_its_start(first: Token<'_>, rest: &Lexer<'_>) -> Study {
    let is = |keyword| first.is(&[keyword]);
    if first.is(CONTROL) {
        Effect::Controls.into()
    } else if is("SET") || is("RESET") {
        setting(first, rest).or(Mark::IgnoresContext)
    } else if first.is(&["INSERT", "UPDATE", "DELETE", "MERGE", "NOTIFY"]) {
        Mark::Writes.into()
    } else if is("LOCK") || is("SHOW") {
        Mark::IgnoresContext.into()
    } else if is("PREPARE") {
        let is_two_phase = rest.soon(1, &["TRANSACTION"])
            && matches!(rest.statement().nth(1), Some(Token::Text(_)));
        if is_two_phase { Effect::Controls.into() } else { Residue::State.into() }
    } else if is("CALL") || is("DO") {
        let code = if is("DO") { Mark::HidesSql } else { Mark::Calls };
        Study::from(Effect::Opaque).or(Mark::ShiftsContext).or(code)
    } else if creates(first, rest, TEMPORARY) {
        let mut pairs = rest.statement().zip(rest.statement().skip(1));
        let is_brief = pairs.any(|(one, next)| one.is(&["COMMIT"]) && next.is(&["DROP"]));
        Study::from(Mark::ChangesTemporary).or(when(!is_brief, Residue::State))
    } else if first.is(DDL) {
        OUTDATES.into()
    } else if is("DISCARD") && rest.soon(1, &["ALL"]) {
        Study::from(Mark::Deallocates).or(Mark::ShiftsContext).or(Residue::State)
    } else if is("DISCARD") {
        Mark::ChangesTemporary.into()
    } else if is("DEALLOCATE") {
        when(rest.soon(2, &["ALL"]), Mark::Deallocates)
    } else if is("CLOSE") {
        Mark::ClosesCursors.into()
    } else if is("FETCH") || is("EXECUTE") {
        Mark::BorrowsColumns.into()
    } else {
        when(is("LISTEN"), Mark::Listens).or(when(is("LOAD"), Residue::State))
    }
}

fn creates(first: Token<'_>, rest: &Lexer<'_>, kinds: &[&str]) -> bool {
    let kind = || rest.statement().find(|token| !token.is(&["OR", "REPLACE", "GLOBAL", "LOCAL"]));
    first.is(&["CREATE"]) && kind().is_some_and(|kind| kind.is(kinds))
}

/// SET or RESET.
fn setting(first: Token<'_>, rest: &Lexer<'_>) -> Study {
    let mut tokens = rest.statement().skip_while(|token| token.is(&["SESSION", "LOCAL"]));
    let (name, next) = (tokens.next(), tokens.next());
    let is_among = |names| next != Some(DOT) && name.is_some_and(|it| it.names(names));
    let is_snapshot = next.is_some_and(|it| it.is(&["SNAPSHOT"]));
    if first.is(&["SET"]) && is_among(TRANSACTION_SETTINGS) && !is_snapshot {
        return Effect::Controls.into();
    }
    let shifts =
        is_among(Context::SETTINGS) || is_among(&["SCHEMA", "AUTHORIZATION", "TIME", "ALL"]);
    let is_local = rest.soon(1, &["LOCAL"]) || is_among(&["CONSTRAINTS", "TRANSACTION"]);
    when(shifts, Mark::ShiftsContext).or(when(!is_local, Residue::State))
}

/// Takes the rest of a statement.
fn by_its_rest<'a>(first: Token<'a>, tokens: &mut Lexer<'a>, syntax: Syntax) -> Study {
    if creates(first, tokens, &["FUNCTION", "PROCEDURE"]) {
        skip_routine(tokens);
        return Study::default();
    }
    let (is_select, calls) = (first.is(&["SELECT"]), !first.is(ABOUT_OBJECTS));
    let (mut study, mut previous, mut depth) = (Study::default(), first, Depth::default());
    let (mut has_call, mut has_table, mut sets, mut is_in_target) = (false, false, false, false);
    while let Some(token) = tokens.next().filter(|token| *token != SEMICOLON) {
        let is_outermost = depth.is_outermost(token);
        match token {
            OPEN if calls && previous.names(&["set_config"]) => {
                (study, sets) = (study.or(set_config(tokens)), true)
            }
            OPEN if calls && previous.names(SESSION_LOCKS) => study = study.or(Residue::Lock),
            OPEN => {
                study = study.or(when(calls && previous.names(&["pg_notify"]), Mark::Writes));
                let is_name = matches!(previous, Token::Word(_) | Token::Name(_));
                has_call |= calls && is_name && !is_in_target && !previous.is(HARMLESS);
            }
            Token::Text(body) if first.is(&["DO"]) => study = study.or(block(body, syntax)),
            Token::Word(_) if is_outermost => {
                has_table |= token.is(&["FROM"]) && !is_call(tokens);
                study = study.or(clause(first, previous, token));
            }
            _ => {}
        }
        // The name after INTO is a table's, and its parentheses hold columns.
        let is_in_name =
            token == DOT || token != OPEN && (previous == DOT || previous.is(&["INTO"]));
        is_in_target = token.is(&["INTO"]) || is_in_target && is_in_name;
        previous = token;
    }
    // A SELECT of a function alone is there for what that function does.
    let purpose = match (is_select && !has_table, has_call) {
        (true, true) => Mark::ShiftsContext.into(),
        (is_bare, _) => when(is_bare && sets, Mark::IgnoresContext),
    };
    study.or(purpose).or(when(has_call, Mark::Calls))
}

/// A `BEGIN ATOMIC` body has semicolons, and an END, of its own.
fn skip_routine(tokens: &mut Lexer<'_>) {
    let (mut is_in_body, mut previous, mut depth) = (false, SEMICOLON, Depth::default());
    for token in tokens {
        if token == SEMICOLON && !is_in_body {
            return;
        }
        // Neither word is reserved, so in parentheses or in the body they are a column and its alias.
        let may_open = depth.is_outermost(token) && !is_in_body;
        let opens = may_open && previous.is(&["BEGIN"]) && token.is(&["ATOMIC"]);
        is_in_body = opens || is_in_body && !(previous == SEMICOLON && token.is(&["END"]));
        previous = if opens { SEMICOLON } else { token };
    }
}

/// Whether `name(` or `schema.name(` comes next.
fn is_call(rest: &Lexer<'_>) -> bool {
    let mut tokens = rest.statement();
    match (tokens.next(), tokens.next()) {
        (Some(OPEN), _) => false,
        (_, Some(DOT)) => tokens.nth(1) == Some(OPEN),
        (_, second) => second == Some(OPEN),
    }
}

/// What two words in a row add, outside any parentheses.
fn clause(first: Token<'_>, one: Token<'_>, next: Token<'_>) -> Study {
    if first.is(&["COPY"]) && next.is(&["STDIN", "STDOUT"]) {
        when(one.is(&["FROM"]), Mark::CopiesIn).or(when(one.is(&["TO"]), Mark::CopiesOut))
    } else if one.is(&["INTO"]) && first.is(&["SELECT"]) && next.is(TEMPORARY) {
        Study::from(Mark::ChangesTemporary).or(Residue::State)
    } else {
        when(one.is(&["WITH"]) && first.is(&["DECLARE"]) && next.is(&["HOLD"]), Residue::State)
    }
}

/// `set_config(name, value, is_local)`, from after its parenthesis.
fn set_config(arguments: &Lexer<'_>) -> Study {
    let mut tokens = arguments.statement().take(ARGUMENT_TOKENS);
    let is_other_setting = match (tokens.next(), tokens.next()) {
        (Some(Token::Text(name)), Some(Token::Symbol(b','))) => !Context::includes(name),
        _ => false,
    };
    let mut depth = 1_usize;
    let last = arguments.statement().take(ARGUMENT_TOKENS).take_while(|token| {
        depth = depth + usize::from(*token == OPEN) - usize::from(*token == CLOSE);
        depth > 0
    });
    let is_local = last.last().is_some_and(|last| match last {
        Token::Word(value) | Token::Text(value) => Token::Word(value).is(&["TRUE", "T"]),
        _ => false,
    });
    when(!is_other_setting, Mark::ShiftsContext).or(when(!is_local || depth > 0, Residue::State))
}

/// The body of a DO, as far as its words show.
fn block(body: &[u8], syntax: Syntax) -> Study {
    Lexer::new(body, syntax).fold(Study::default(), |study, token| {
        // EXECUTE takes its statement as a string.
        let word = match token {
            Token::Text(sql) => Lexer::new(sql, syntax).next().unwrap_or(token),
            _ => token,
        };
        study.or(when(word.is(DDL), OUTDATES)).or(when(token.names(SESSION_LOCKS), Residue::Lock))
    })
}
