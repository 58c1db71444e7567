//! The settings of a session that the drivers depend on.

use txscope_core::Isolation;

use super::answer::Answer;
use super::lexer::Syntax;
use super::server::Version;
use crate::dialect::parse_isolation;

/// Each server skips the other's names for the last two.
pub(super) const QUERY: &str = "SELECT 'settings', @@version, @@max_allowed_packet, \
    @@autocommit + 0, @@completion_type, DATABASE(), @@sql_mode, @@character_set_client, \
    @@collation_connection /*!50720 , @@transaction_isolation, @@transaction_read_only + 0 */ \
    /*M! , @@tx_isolation, @@tx_read_only + 0 */ LIMIT 1";

/// One session's settings at one moment.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// Which server it is.
    pub version: Version,
    /// The longest request that it takes, if that is known.
    pub max_packet: Option<usize>,
    /// Whether a statement commits by itself.
    pub autocommits: bool,
    /// The level of a transaction that names none.
    pub isolation: Isolation,
    /// The `completion_type`, if a bare COMMIT would begin another transaction or end the session.
    pub completion: Option<&'static str>,
    /// Whether a NULL for a column that takes none is an error in a statement of many rows too.
    pub is_strict: bool,
    pub(super) syntax: Syntax,
    /// What a statement is bound to when it is prepared.
    pub(super) context: Vec<String>,
    /// What every transaction and statement inherits.
    pub(super) characteristics: Vec<String>,
}

impl Settings {
    /// Reads the row of [`QUERY`], if `answer` has it.
    pub(super) fn read(answer: &Answer) -> Option<Self> {
        let ([version, max_packet, autocommit, completion], rest) =
            answer.labelled("settings").next()?.split_first_chunk()?;
        let (context @ [_, sql_mode, _, _], characteristics) = rest.split_first_chunk()?;
        let isolation = characteristics.first().and_then(|level| parse_isolation(level).ok());
        Some(Self {
            version: Version::parse(version),
            max_packet: max_packet.parse().ok(),
            autocommits: autocommit == "1",
            isolation: isolation.unwrap_or_default(),
            completion: ["CHAIN", "RELEASE"].into_iter().find(|it| it == completion),
            is_strict: sql_mode.split(',').any(|mode| mode.starts_with("STRICT_")),
            syntax: Syntax::parse(sql_mode),
            context: context.to_vec(),
            characteristics: characteristics.to_vec(),
        })
    }
}
