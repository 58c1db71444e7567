//! The quickest way to run a statement for many rows that does what running it for each would.

use super::lexer::Lexer;
use super::server::{Flavor, Version};
use super::settings::Settings;
use super::statements::examine;
use crate::query::OPEN;
use crate::reading::Effect;
use crate::token::Token;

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
        let statement = examine(sql, settings.version, settings.syntax);
        let mut tokens = Lexer::new(sql, settings.version, settings.syntax);
        let suits_bulk = has_sound_bulk(settings.version)
            && (statement.changes_rows && statement.reading.effect == Effect::Plain)
            && !tokens.any(|token| token.is(&["RETURNING"]));
        if suits_bulk { Self::Bulk } else { Self::without_bulk(sql, settings) }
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
            (Token::Symbol(b'?'), Token::Symbol(b',')) => {}
            (Token::Symbol(b'?'), Token::Symbol(b')')) if tokens.next().is_none() => {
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
