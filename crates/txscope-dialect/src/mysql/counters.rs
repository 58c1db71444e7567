//! The server's count of each kind of statement that a session has run, in routines too.

use std::collections::BTreeMap;

use super::answer::Answer;

/// `Uptime` comes last, and shows that `sql_select_limit` has cut nothing off.
pub(super) const QUERY: &str = "SHOW SESSION STATUS WHERE Variable_name = 'Uptime' \
    OR Value <> '0' AND (Variable_name LIKE 'Com%' OR Variable_name = 'Handler_rollback')";

pub(super) const SET: &str = "Com_set_option";
pub(super) const USE: &str = "Com_change_db";
pub(super) const ROLLBACK: &str = "Com_rollback";
/// It counts what an engine has undone, whoever asked.
pub(super) const UNDONE: &str = "Handler_rollback";
pub(super) const DYNAMIC: &[&str] = &["Com_execute_sql", "Com_execute_immediate"];
/// Only MariaDB counts these apart.
pub(super) const TEMPORARY: &[&str] = &["Com_create_temporary_table", "Com_drop_temporary_table"];
/// They may leave tables, or the whole server, locked.
pub(super) const LOCKING: &[&str] = &["Com_lock_", "Com_flush", "Com_backup"];
/// They may leave something in the session. So may [`SET`].
pub(super) const LINGERING: &[&str] = &[
    "Com_change_db",
    "Com_create_sequence",
    "Com_create_table",
    "Com_create_temporary_table",
    "Com_drop_table",
    "Com_drop_temporary_table",
    "Com_ha_open",
    "Com_prepare_sql",
    "Com_set_role",
];
/// They write nothing. What their functions run is counted separately.
pub(super) const READING: &[&str] = &[
    "Com_do",
    "Com_release_savepoint",
    "Com_rollback_to_savepoint",
    "Com_savepoint",
    "Com_select",
    "Com_show_",
    "Com_stmt_",
    SET,
    UNDONE,
];
/// They cannot commit. Those that run others, such as CALL, count them separately.
const HARMLESS: &[&str] = &[
    "Com_admin_commands",
    "Com_call_procedure",
    "Com_change_db",
    "Com_compound_sql",
    "Com_create_temporary_table",
    "Com_dealloc_sql",
    "Com_delete",
    "Com_do",
    "Com_drop_temporary_table",
    "Com_empty_query",
    "Com_execute_",
    "Com_get_diagnostics",
    "Com_insert",
    "Com_load",
    "Com_prepare_sql",
    "Com_release_savepoint",
    "Com_replace",
    "Com_resignal",
    "Com_rollback_to_savepoint",
    "Com_savepoint",
    "Com_select",
    "Com_show_",
    "Com_signal",
    "Com_stmt_",
    "Com_update",
    UNDONE,
];

#[derive(Clone, Debug, Default)]
pub(super) struct Counters(BTreeMap<String, u64>);

impl Counters {
    /// Reads the rows of [`QUERY`], if `answer` has them.
    pub(super) fn read(answer: &Answer) -> Option<Self> {
        let counter = |row: &Vec<String>| match row.as_slice() {
            [name, count] if name.starts_with("Com_") || name == UNDONE => {
                Some((name.clone(), count.parse().ok()?))
            }
            _ => None,
        };
        Some(Self(answer.rows.iter().filter_map(counter).collect()))
            .filter(|it| !it.0.is_empty() && answer.labelled("Uptime").next().is_some())
    }

    /// What has run since `before`.
    pub(super) fn since(&self, before: &Self) -> Self {
        let moved =
            self.0.iter().map(|(name, now)| (name.clone(), now.abs_diff(before.count(name))));
        Self(moved.filter(|(_, count)| *count > 0).collect())
    }

    pub(super) fn count(&self, name: &str) -> u64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    pub(super) fn has_any(&self, kinds: &[&str]) -> bool {
        self.0.keys().any(|name| is_among(name, kinds))
    }

    pub(super) fn has_only(&self, kinds: &[&str]) -> bool {
        self.0.keys().all(|name| is_among(name, kinds))
    }

    /// The kinds among these that can commit.
    pub(super) fn committing(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str).filter(|name| !is_among(name, HARMLESS))
    }
}

fn is_among(name: &str, kinds: &[&str]) -> bool {
    kinds.iter().any(|kind| name.starts_with(kind))
}
