//! Makes the code in the README and the docs into doctests. The other tests are in `tests/`.

#![cfg(doctest)]

macro_rules! pages {
    ($($name:ident = $path:literal,)+) => {
        $(#[doc = include_str!(concat!("../../../", $path))] mod $name {})+
    };
}

pages! {
    readme = "README.md",
    deployment = "docs/deployment.md",
    diesel = "docs/diesel.md",
    drivers = "docs/drivers.md",
    from_spring = "docs/from-spring.md",
    hooks_and_retries = "docs/hooks-and-retries.md",
    lost_commits = "docs/lost-commits.md",
    many_statements = "docs/many-statements.md",
    migrations = "docs/migrations.md",
    notifications = "docs/notifications.md",
    observability = "docs/observability.md",
    outbox = "docs/outbox.md",
    propagation = "docs/propagation.md",
    sea_orm = "docs/sea-orm.md",
    sessions = "docs/sessions.md",
    sqlx = "docs/sqlx.md",
    tenants = "docs/tenants.md",
    testing = "docs/testing.md",
    transactional = "docs/transactional.md",
    two_phase_commit = "docs/two-phase-commit.md",
    types = "docs/types.md",
    web = "docs/web.md",
    writing_a_driver = "docs/writing-a-driver.md",
}
