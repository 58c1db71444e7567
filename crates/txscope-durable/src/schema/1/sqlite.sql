CREATE TABLE IF NOT EXISTS txscope_outcome (
    id TEXT PRIMARY KEY,
    outcome TEXT NOT NULL,
    branches TEXT NOT NULL,
    stage INTEGER NOT NULL,
    fences INTEGER NOT NULL DEFAULT 0,
    expires INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS txscope_outcome_due ON txscope_outcome (stage, expires, id);
CREATE TABLE IF NOT EXISTS txscope_once (
    id BLOB NOT NULL PRIMARY KEY,
    attempt TEXT NOT NULL,
    request BLOB NOT NULL,
    result BLOB NOT NULL,
    expires INTEGER NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_once_due ON txscope_once (expires);
CREATE TABLE IF NOT EXISTS txscope_format (
    id INTEGER PRIMARY KEY,
    version INTEGER NOT NULL,
    database_id TEXT NOT NULL
);
INSERT INTO txscope_format (id, version, database_id)
VALUES (1, 1, lower(hex(randomblob(8))))
ON CONFLICT DO NOTHING;
