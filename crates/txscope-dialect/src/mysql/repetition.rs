//! The quickest way to run a statement for many rows that does what running it for each would.

use txscope_core::driver::{Damage, Failure};

use super::lexer::Lexer;
use super::server::{Flavor, Version};
use super::settings::Settings;
use super::statements::examine;
use crate::query::{OPEN, pairs};
use crate::reading::Effect;
use crate::token::{SEMICOLON, Token};

const PARAMETER: Token<'_> = Token::Symbol(b'?');
const COMMA: Token<'_> = Token::Symbol(b',');
const CLOSE: Token<'_> = Token::Symbol(b')');
/// The first release of each series in which triggers work under the bulk command (MDEV-34958).
const SOUND_BULK: [u32; 5] = [10_05_28, 10_06_21, 10_11_11, 11_04_05, 11_07_02];

/// How the rows travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repetition {
    /// MariaDB's bulk command, which the server may yet refuse for this statement.
    Bulk,
    /// It is a plain INSERT of this many parameters, and takes [further rows](with_rows).
    Rows(usize),
    /// A request for each.
    Singly,
}

impl Repetition {
    /// For `sql`, whose parameters are all `?`.
    pub fn of(sql: &[u8], settings: &Settings) -> Self {
        let is_plain =
            examine(sql, settings.version, settings.syntax).reading.effect == Effect::Plain;
        let tokens = Lexer::new(sql, settings.version, settings.syntax);
        let is_sound = has_sound_bulk(settings.version) && is_plain && suits_bulk(&tokens);
        if is_sound { Self::Bulk } else { Self::without_bulk(sql, settings) }
    }

    /// Likewise, where the bulk command cannot be had.
    pub fn without_bulk(sql: &[u8], settings: &Settings) -> Self {
        let tokens = Lexer::new(trim(sql), settings.version, settings.syntax);
        plain_insert(tokens).map_or(Self::Singly, Self::Rows)
    }
}

fn has_sound_bulk(Version { flavor, number }: Version) -> bool {
    let is_fixed = |first: &u32| number / 100 == first / 100 && number >= *first;
    flavor == Flavor::MariaDb && (SOUND_BULK.iter().any(is_fixed) || number >= 11_08_01)
}

/// Under the bulk command a subquery runs once for all rows (MDEV-23864), and so may an INSERT's
/// expression over parameters. So there a parameter must be a whole value.
fn suits_bulk(tokens: &Lexer<'_>) -> bool {
    let (mut rest, mut depth) = (tokens.clone(), 0_usize);
    let is_whole = |[before, token, after]: [Token<'_>; 3]| {
        depth = depth
            .saturating_add(usize::from(token == OPEN))
            .saturating_sub(usize::from(token == CLOSE));
        token != PARAMETER
            || depth == 1 && [OPEN, COMMA].contains(&before) && [COMMA, CLOSE].contains(&after)
    };
    let first = rest.next().unwrap_or(SEMICOLON);
    let mut values =
        pairs(tokens.clone()).zip(pairs(rest.clone())).map(|((a, b), (_, c))| [a, b, c]);
    let mut tail = rest.clone().skip_while(|token| !token.is(&["SET", "UPDATE"]));
    let is_insert = first.is(&["INSERT", "REPLACE"]);
    (first.is(&["UPDATE", "DELETE"])
        || is_insert && values.all(is_whole) && !tail.any(|it| it == PARAMETER))
        && !rest.any(|token| token.is(&["SELECT", "RETURNING", "ESCAPE"]))
}

/// The number of parameters in `INSERT INTO t (..) VALUES (?, ..)`. Any more than that, such as an
/// expression or IGNORE, might act otherwise in a statement of many rows.
fn plain_insert(mut tokens: Lexer<'_>) -> Option<usize> {
    let mut head = tokens.by_ref().take_while(|token| !token.is(&["VALUES"]));
    let starts = head.next()?.is(&["INSERT"]) && head.next()?.is(&["INTO"]);
    let is_name = |token: Token<'_>| match token {
        Token::Word(_) | Token::Name(_) => !token.is(&["SELECT", "SET", "TABLE", "WITH"]),
        _ => matches!(token, Token::Symbol(b'.' | b',' | b'(' | b')')),
    };
    if !starts || !head.all(is_name) || tokens.next() != Some(OPEN) {
        return None;
    }
    for count in 1.. {
        match (tokens.next()?, tokens.next()?) {
            (PARAMETER, COMMA) => {}
            (PARAMETER, CLOSE) if tokens.next().is_none() => {
                return Some(count);
            }
            _ => break,
        }
    }
    None
}

fn trim(sql: &[u8]) -> &[u8] {
    let sql = sql.trim_ascii_end();
    sql.strip_suffix(b";").unwrap_or(sql)
}

/// A [plain INSERT](Repetition::Rows) for `rows` rows. Only placeholders are added.
pub fn with_rows(sql: &str, parameters: usize, rows: usize) -> String {
    let row = format!(",({}?)", "?,".repeat(parameters.saturating_sub(1)));
    let sql = sql.get(..trim(sql.as_bytes()).len()).unwrap_or(sql);
    // The line may end in a comment.
    format!("{sql}\n{}", row.repeat(rows.saturating_sub(1)))
}

/// Whether the server has refused the bulk command, which it does before any row: for the kind of
/// statement, or because it logs statements and not rows.
pub fn refuses_bulk(failure: &Failure) -> bool {
    failure.damage() == Damage::Statement
        && matches!(failure.error().vendor_code(), Some(1295 | 4033))
}
