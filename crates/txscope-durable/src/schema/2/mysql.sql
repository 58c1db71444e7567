CREATE TABLE IF NOT EXISTS txscope_outbox (
    id VARBINARY(32) PRIMARY KEY,
    topic VARBINARY(255) NOT NULL,
    payload MEDIUMBLOB NOT NULL,
    due BIGINT,
    holder BIGINT NOT NULL DEFAULT 0,
    attempts BIGINT NOT NULL DEFAULT 0,
    error BLOB,
    dead BOOLEAN AS (due IS NULL) STORED,
    INDEX txscope_outbox_due (topic, due, id),
    INDEX txscope_outbox_dead (dead, id),
    CHECK (LENGTH(id) = 32 AND id <=> LOWER(HEX(UNHEX(id))))
) ENGINE = InnoDB;
UPDATE txscope_format SET version = 2 WHERE version = 1;
