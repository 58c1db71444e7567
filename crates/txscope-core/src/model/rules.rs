//! Settings chosen by a scope's name.

use std::collections::HashMap;

use super::definition::TxDefinition;

/// A table from scope names to settings, for settings that live in configuration.
///
/// In a pattern, `*` stands for any text. An exact name wins, then the longest pattern, then the
/// one added first. Whatever the code sets explicitly wins over the table.
///
/// ```
/// use txscope_core::{TxDefinition, TxRules};
///
/// let rules = TxRules::new().rule("*::find_*", TxDefinition::new().read_only(true));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TxRules {
    exact: HashMap<String, TxDefinition>,
    /// In order of precedence.
    patterns: Vec<(String, TxDefinition)>,
}

impl TxRules {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Gives `definition` to the scopes whose name matches `pattern`.
    pub fn rule(mut self, pattern: impl Into<String>, definition: TxDefinition) -> Self {
        let pattern = pattern.into();
        if pattern.contains('*') {
            let length = pattern.chars().count();
            let at = self.patterns.partition_point(|(other, _)| other.chars().count() >= length);
            self.patterns.insert(at, (pattern, definition));
        } else {
            self.exact.entry(pattern).or_insert(definition);
        }
        self
    }

    /// Completes `definition` from the rule for its name.
    #[inline]
    pub(crate) fn apply(&self, definition: &mut TxDefinition) {
        if !self.is_empty() {
            *definition = self.completed(*definition);
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.patterns.is_empty()
    }

    fn completed(&self, definition: TxDefinition) -> TxDefinition {
        let rule = definition.name.and_then(|name| {
            let by_pattern = || self.patterns.iter().find(|(pattern, _)| matches(pattern, name));
            self.exact.get(name).or_else(|| by_pattern().map(|(_, rule)| rule))
        });
        rule.map_or(definition, |rule| definition.or(*rule))
    }
}

fn matches(pattern: &str, name: &str) -> bool {
    let mut pieces = pattern.split('*');
    let (first, last) = (pieces.next().unwrap_or(""), pieces.next_back().unwrap_or(""));
    name.strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last))
        .and_then(|middle| pieces.try_fold(middle, |rest, piece| Some(rest.split_once(piece)?.1)))
        .is_some()
}

#[cfg(test)]
#[path = "../../tests/unit/rules.rs"]
mod tests;
