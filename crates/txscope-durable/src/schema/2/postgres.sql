CREATE TABLE IF NOT EXISTS txscope_outbox (
    id TEXT COLLATE "C" PRIMARY KEY,
    topic TEXT COLLATE "C" NOT NULL,
    payload BYTEA NOT NULL,
    due BIGINT,
    holder BIGINT NOT NULL DEFAULT 0,
    attempts BIGINT NOT NULL DEFAULT 0,
    error BYTEA
);
CREATE INDEX IF NOT EXISTS txscope_outbox_due ON txscope_outbox (topic, due);
CREATE INDEX IF NOT EXISTS txscope_outbox_dead ON txscope_outbox (id) WHERE due IS NULL;
UPDATE txscope_format SET version = 2 WHERE version = 1;
