-- Version 1 of the schema of tower-idempotency. Times are milliseconds since 1970.

CREATE TABLE IF NOT EXISTS "idempotency_records" (
    id          BLOB NOT NULL PRIMARY KEY,
    fingerprint BLOB NOT NULL,
    owner       BLOB, -- NULL once the claim is abandoned
    attempt     INTEGER NOT NULL,
    expires_at  INTEGER NOT NULL,
    lease_until INTEGER NOT NULL, -- 0 once the record is abandoned or finished
    response    BLOB  -- NULL until the record is finished
) STRICT;

CREATE INDEX IF NOT EXISTS "idempotency_records_expiry" ON "idempotency_records" (expires_at);

CREATE TABLE IF NOT EXISTS "idempotency_records_version" AS SELECT 1 AS version;
