CREATE TABLE IF NOT EXISTS txscope_outcome (
    id TEXT COLLATE "C" PRIMARY KEY,
    outcome TEXT NOT NULL,
    branches TEXT NOT NULL,
    stage BIGINT NOT NULL,
    fences BIGINT NOT NULL DEFAULT 0,
    expires BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_outcome_due ON txscope_outcome (stage, expires, id);
CREATE TABLE IF NOT EXISTS txscope_marker (
    id TEXT COLLATE "C" PRIMARY KEY
);
CREATE TABLE IF NOT EXISTS txscope_once (
    id BYTEA PRIMARY KEY,
    attempt TEXT NOT NULL,
    request BYTEA NOT NULL,
    result BYTEA NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS txscope_once_due ON txscope_once (expires);
CREATE TABLE IF NOT EXISTS txscope_format (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL,
    database_id TEXT NOT NULL
);
INSERT INTO txscope_format (id, version, database_id)
VALUES (1, 1, left(encode(sha256((random() || ' ' || clock_timestamp())::bytea), 'hex'), 16))
ON CONFLICT DO NOTHING;
