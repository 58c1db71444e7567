CREATE TABLE IF NOT EXISTS txscope_outcome (
    id VARBINARY(32) PRIMARY KEY,
    outcome VARBINARY(9) NOT NULL,
    branches MEDIUMBLOB NOT NULL,
    stage BIGINT NOT NULL,
    fences BIGINT NOT NULL DEFAULT 0,
    expires BIGINT NOT NULL,
    INDEX txscope_outcome_due (stage, expires, id)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_marker (
    id VARBINARY(129) PRIMARY KEY
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_once (
    id VARBINARY(255) PRIMARY KEY,
    attempt VARBINARY(32) NOT NULL,
    request VARBINARY(32) NOT NULL,
    result MEDIUMBLOB NOT NULL,
    expires BIGINT NOT NULL,
    INDEX txscope_once_due (expires)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS txscope_format (
    id BIGINT PRIMARY KEY,
    version BIGINT NOT NULL,
    database_id VARBINARY(16) NOT NULL
) ENGINE = InnoDB;
INSERT INTO txscope_format (id, version, database_id)
VALUES (1, 1, LEFT(SHA2(CONCAT(UUID(), RAND()), 256), 16))
ON DUPLICATE KEY UPDATE id = id;
