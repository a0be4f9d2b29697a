//! The store's SQL.
//!
//! A batch takes arrays that are sorted by id, so that two batches cannot deadlock, and returns a
//! row for each call, in order. It finds each record by a subquery of its own or by `ON CONFLICT`,
//! never by a join: a plan made while the table was small would go on scanning all of it.
//!
//! Three tricks recur:
//!
//! - **An `INSERT` that only updates.** A `LATERAL` subquery locks each call's row, and drops the call
//!   if it finds none. So every insertion meets its row, and `ON CONFLICT DO UPDATE` does the work. The
//!   inserted values that the update ignores, such as an empty fingerprint, are placeholders.
//! - **`SKIP LOCKED`.** A row that a handler's transaction has locked must not hold up the batch. Its
//!   call gets a null, and the store sends it again alone.
//! - **`(SELECT $1)` for `$1`.** It hides the array's length from the planner, which would otherwise
//!   plan each small batch anew.

use super::database::{Query, search_path};
use crate::store::sql::{SWEEP_BATCH, Table, trusted};

pub(super) const IS_RUNNING: &str =
    r#"(response IS NULL AND "idempotency_records_is_running"(id, owner, lease_until, true))"#;

const NO_STEPS: &str = "NULL::bytea";

/// A larger record is fetched by a call of its own, so that it does not hold up a batch.
const MAX_BATCHED_REPLAY: usize = 32 << 10;

/// The statements that tracking changes. Those of a tracked claim take its label last.
pub(super) struct ClaimStatements {
    pub(super) first_claims: Query,
    /// Waits for no lock, and has no row at an isolation level at which it would be wrong.
    pub(super) quick_claim: Query,
    pub(super) claim: Query,
    pub(super) renewals: Query,
    pub(super) completions: Query,
    /// Finishes one record if nothing is in the way, and otherwise has no row.
    pub(super) quick_completion: Query,
}

pub(super) struct Statements {
    plain: ClaimStatements,
    tracked: ClaimStatements,
    pub(super) find_locked: Query,
    pub(super) step_writes: Query,
    pub(super) releases: Query,
    pub(super) lapses: Query,
    pub(super) lookups: Query,
    pub(super) forget: Query,
    pub(super) sweep: Query,
}

impl Statements {
    pub(super) fn new(table: &Table, has_steps: bool) -> Self {
        // The path goes in last, since a schema's name may contain the default table's.
        let sql = |text: &str| Query {
            sql: trusted(table.apply(text).replace("SEARCH_PATH", &search_path(table))),
            can_skip_prelude: false,
            has_responses: false,
        };
        let no_prelude = |text: &str| Query { can_skip_prelude: true, ..sql(text) };
        let (is_live, steps) = (is_live(), steps(has_steps));
        let is_left_out = format!(
            "($2 AND coalesce(octet_length(response), octet_length({steps}), 0) > {MAX_BATCHED_REPLAY})"
        );
        // Gives the id, but first makes the settings that a prelude would have made. The server works
        // out a function's arguments before it calls the function.
        let quick_id = "CASE WHEN set_config('search_path', 'SEARCH_PATH', true)
            || set_config('lock_timeout', '10', true) IS NOT NULL THEN $1 END";
        let [plain, tracked] = [false, true].map(|is_tracked| {
            let labelled = |query| Query { has_responses: is_tracked, ..query };
            let finishing = |text: String| Query { has_responses: true, ..no_prelude(&text) };
            ClaimStatements {
                first_claims: labelled(no_prelude(&first_claims(is_tracked))),
                quick_claim: labelled(no_prelude(&claim(quick_id, has_steps, is_tracked))),
                claim: labelled(sql(&claim("$1", has_steps, is_tracked))),
                renewals: sql(&renewals(is_tracked)),
                completions: finishing(completions(has_steps, is_tracked)),
                quick_completion: finishing(quick_completion(has_steps, is_tracked)),
            }
        });
        Self {
            plain,
            tracked,
            // Reports another owner's record as running if its row is locked, which shows in that
            // `SKIP LOCKED` does not find it. The lock on an expired record may be the sweeper's, so such
            // a record gets the caller's own fingerprint, and the caller is told to retry.
            find_locked: sql(
                r#"SELECT CASE WHEN expires_at > clock_timestamp() THEN fingerprint ELSE $3 END,
                    attempt, true, response
                FROM "idempotency_records"
                WHERE id = $1 AND owner IS DISTINCT FROM $2 AND response IS NULL AND NOT EXISTS (
                    SELECT FROM "idempotency_records" WHERE id = $1 FOR UPDATE SKIP LOCKED)"#,
            ),
            step_writes: Query { has_responses: true, ..no_prelude(&step_writes()) },
            releases: sql(RELEASES),
            lapses: sql(&lapses()),
            // With `$2`, a large record is only reported. The server knows a value's length without
            // reading the value.
            lookups: sql(&format!(
                r#"SELECT fingerprint, attempt, {IS_RUNNING}, CASE WHEN NOT {is_left_out} THEN response END,
                    CASE WHEN NOT {is_left_out} THEN {steps} END, id, {is_left_out}
                FROM "idempotency_records" WHERE id = ANY ($1) AND {is_live}"#
            )),
            forget: sql(&format!(
                r#"DELETE FROM "idempotency_records" WHERE id = $1 RETURNING {is_live}"#
            )),
            // A renewal can commit between the first check and the lock. The function reads afresh,
            // so the second check sees it.
            sweep: sql(&format!(
                r#"WITH leases AS (
                    DELETE FROM "idempotency_records_leases" WHERE id = ANY (ARRAY(
                        SELECT id FROM "idempotency_records_leases" WHERE lease_until <= now()
                        FOR UPDATE SKIP LOCKED))
                ), records AS (
                    DELETE FROM "idempotency_records" WHERE id = ANY (ARRAY(
                        SELECT id FROM "idempotency_records" WHERE expires_at <= now() AND NOT {IS_RUNNING}
                        ORDER BY expires_at LIMIT {SWEEP_BATCH} FOR UPDATE SKIP LOCKED
                    )) AND NOT {IS_RUNNING} RETURNING true
                )
                SELECT count(*) FROM records"#
            )),
        }
    }

    pub(super) fn of(&self, is_tracked: bool) -> &ClaimStatements {
        if is_tracked { &self.tracked } else { &self.plain }
    }
}

pub(super) fn is_live() -> String {
    format!("(expires_at > clock_timestamp() OR {IS_RUNNING})")
}

pub(super) fn steps(has_steps: bool) -> &'static str {
    if has_steps { "CASE WHEN response IS NULL THEN steps END" } else { NO_STEPS }
}

/// Decides any claim. The last columns say whether it wrote, and which steps a takeover finds.
///
/// It gives no row at an isolation level above READ COMMITTED. There the function would judge a lease
/// by a snapshot from before it waited for a lock, and could miss a renewal. A transaction gets its id
/// at its first write, so `txid_current_if_assigned` says whether the function wrote.
fn claim(id: &str, has_steps: bool, is_tracked: bool) -> String {
    let (function, label) =
        if is_tracked { ("track", ", nullif($7, ''::bytea)") } else { ("claim", "") };
    let read = r#"CASE WHEN its_fingerprint IS NULL AND its_attempt > 1
        THEN "idempotency_records_steps"($1) END"#;
    let steps = if has_steps { read } else { NO_STEPS };
    format!(
        r#"SELECT * FROM (
            SELECT its_fingerprint, its_attempt, is_running, its_response,
                txid_current_if_assigned() IS NOT NULL, {steps}
            FROM "idempotency_records_{function}"({id}, $2, $3, $4, $5, $6{label})
            WHERE current_setting('transaction_isolation') = 'read committed'
        ) outcome"#
    )
}

/// Grants the claims that have no record, and finds the records that are plainly finished or running.
/// Both answers are right even from an old snapshot. The last column is true for a grant, false for a
/// record that was found, and null for a claim that [`claim`] must decide.
///
/// The statement waits for the table's lock before it can set any timeout, and its callers may give up
/// meanwhile. So it inserts nothing once `$6` milliseconds have passed since `now()`, its start.
fn first_claims(is_tracked: bool) -> String {
    let [labels, label, steps, its_steps] = match is_tracked {
        true => [", (SELECT $7)", ", label", ", steps, steps_sequence", ", nullif(label, ''), 0"],
        false => [""; 4],
    };
    format!(
        r#"WITH calls AS (
            SELECT * FROM unnest((SELECT $1), (SELECT $2), (SELECT $3), (SELECT $4), (SELECT $5){labels})
                WITH ORDINALITY AS call (id, owner, fingerprint, ttl, lease{label}, place)
            LEFT JOIN LATERAL (
                SELECT fingerprint AS its_fingerprint, attempt, response IS NULL AS is_running,
                    CASE WHEN octet_length(response) <= {MAX_BATCHED_REPLAY} THEN response END AS response,
                    CASE WHEN response IS NULL THEN owner <> call.owner AND lease_until > clock_timestamp()
                    ELSE expires_at > clock_timestamp() AND octet_length(response) <= {MAX_BATCHED_REPLAY}
                    END AS is_plain
                FROM "idempotency_records" WHERE id = call.id LIMIT 1
            ) held ON true
        ), granted AS (
            INSERT INTO "idempotency_records" (expires_at, lease_until, attempt, id, fingerprint, owner{steps})
            SELECT clock_timestamp() + ttl * interval '1 ms', clock_timestamp() + lease * interval '1 ms',
                1, id, fingerprint, owner{its_steps}
            FROM calls
            WHERE attempt IS NULL AND clock_timestamp() < now() + $6 * interval '1 ms'
                AND (SELECT set_config('lock_timeout', '100', true)) IS NOT NULL
            ON CONFLICT DO NOTHING RETURNING id
        )
        SELECT its_fingerprint, attempt, is_running, response,
            CASE WHEN id IN (SELECT id FROM granted) THEN true WHEN is_plain THEN false END
        FROM calls ORDER BY place"#
    )
}

/// A call that is sent again keeps the first response, but still rewrites the row. Only a write waits
/// for a synchronous standby, which may lack the first copy. `greatest` ignores a null, so a tracked
/// record's expiry can move earlier.
fn completions(has_steps: bool, is_tracked: bool) -> String {
    let earlier = if is_tracked { "NULL" } else { "record.expires_at" };
    let drop_steps = if has_steps { ", steps = NULL" } else { "" };
    format!(
        r#"WITH written AS (
            INSERT INTO "idempotency_records" AS record
                (expires_at, lease_until, attempt, id, fingerprint, response)
            SELECT clock_timestamp() + grace * interval '1 ms', now(), 1, id, '', response
            FROM unnest((SELECT $1), (SELECT $2), (SELECT $3), (SELECT $4))
                AS call (id, owner, grace, response),
            LATERAL (
                SELECT FROM "idempotency_records" WHERE id = call.id AND owner = call.owner
                FOR NO KEY UPDATE SKIP LOCKED
            ) held
            ON CONFLICT (id) DO UPDATE SET response = coalesce(record.response, excluded.response),
                expires_at = CASE WHEN record.response IS NULL
                    THEN greatest({earlier}, excluded.expires_at) ELSE record.expires_at END
                {drop_steps}
            RETURNING id
        ) {}"#,
        receipts("true")
    )
}

/// Stored steps with a higher sequence number stay. The row is rewritten even then, so that the call
/// waits for a synchronous standby.
fn step_writes() -> String {
    format!(
        r#"WITH written AS (
            INSERT INTO "idempotency_records" AS record
                (expires_at, lease_until, attempt, id, fingerprint, steps_sequence, steps)
            SELECT clock_timestamp() + ttl * interval '1 ms', now(), 1, id, '', sequence, steps
            FROM unnest((SELECT $1), (SELECT $2), (SELECT $3), (SELECT $4), (SELECT $5), (SELECT $6))
                AS call (id, owner, attempt, sequence, steps, ttl),
            LATERAL (
                SELECT FROM "idempotency_records"
                WHERE id = call.id AND owner = call.owner AND attempt = call.attempt AND response IS NULL
                FOR NO KEY UPDATE SKIP LOCKED
            ) held
            ON CONFLICT (id) DO UPDATE SET
                steps = CASE WHEN record.steps_sequence > excluded.steps_sequence
                    THEN record.steps ELSE excluded.steps END,
                steps_sequence = greatest(record.steps_sequence, excluded.steps_sequence),
                expires_at = CASE WHEN record.steps_sequence > excluded.steps_sequence
                    THEN record.expires_at ELSE greatest(record.expires_at, excluded.expires_at) END
            RETURNING id
        ) {}"#,
        receipts("response IS NULL AND attempt = ($3)[call.place]")
    )
}

fn lapses() -> String {
    format!(
        r#"WITH written AS (
            INSERT INTO "idempotency_records" AS record (expires_at, lease_until, attempt, id, fingerprint)
            SELECT clock_timestamp() + grace * interval '1 ms', now(), 1, id, ''
            FROM unnest($1, $2, $3) AS call (id, owner, grace), LATERAL (
                SELECT FROM "idempotency_records"
                WHERE id = call.id AND owner = call.owner AND response IS NULL
                FOR NO KEY UPDATE SKIP LOCKED
            ) held
            ON CONFLICT (id) DO UPDATE
            SET owner = NULL, expires_at = greatest(record.expires_at, excluded.expires_at)
            RETURNING id
        ) {}"#,
        receipts("response IS NULL")
    )
}

/// The claim that a release undoes may not have committed yet, as while a synchronous standby is
/// away. The release must not find nothing, and leave that claim to land.
///
/// A new row cannot be seen until then, but inserting its id waits for it. So the first statement
/// inserts a stand-in for each absent record, which the second deletes again. A takeover holds its
/// row's lock, so a locked row gets a null, whoever seems to own it.
const RELEASES: &str = r#"
    INSERT INTO "idempotency_records" (expires_at, lease_until, attempt, id, fingerprint, owner)
    SELECT now(), now(), 1, id, '', owner FROM unnest($1, $2) AS call (id, owner)
    WHERE (SELECT true FROM "idempotency_records" WHERE id = call.id) IS NULL
    ON CONFLICT DO NOTHING;

    WITH calls AS (
        SELECT * FROM unnest($1, $2) WITH ORDINALITY AS call (id, owner, place)
        LEFT JOIN LATERAL (
            SELECT attempt, fingerprint = '' AS is_stand_in,
                owner IS NOT DISTINCT FROM call.owner AND response IS NULL AS is_own
            FROM "idempotency_records" WHERE id = call.id FOR UPDATE SKIP LOCKED
        ) held ON true
    ), freed AS (
        DELETE FROM "idempotency_records"
        WHERE id = ANY (ARRAY(SELECT id FROM calls WHERE is_own AND attempt = 1))
    ), abandoned AS (
        UPDATE "idempotency_records" SET owner = NULL
        WHERE id = ANY (ARRAY(SELECT id FROM calls WHERE is_own AND attempt > 1))
    )
    SELECT CASE WHEN attempt IS NOT NULL THEN is_own AND NOT is_stand_in
        WHEN (SELECT true FROM "idempotency_records" WHERE id = calls.id) IS NULL THEN false END
    FROM calls ORDER BY place"#;

fn quick_completion(has_steps: bool, is_tracked: bool) -> String {
    let earlier = if is_tracked { "NULL" } else { "expires_at" };
    let drop_steps = if has_steps { ", steps = NULL" } else { "" };
    format!(
        r#"UPDATE "idempotency_records"
        SET response = $4, expires_at = greatest({earlier}, clock_timestamp() + $3 * interval '1 ms')
            {drop_steps}
        WHERE id = (
            SELECT id FROM "idempotency_records" WHERE id = $1 AND owner = $2 AND response IS NULL
            FOR NO KEY UPDATE SKIP LOCKED
        ) RETURNING true"#
    )
}

/// A renewal writes to the table of leases, and only locks the record.
/// KEY SHARE keeps out a takeover and the sweeper, but not the handler's own write.
///
/// A write to the record's own row would fail a handler's REPEATABLE READ transaction. So a tracked
/// record's expiry moves only in a run so long that half of its time is used up.
fn renewals(is_tracked: bool) -> String {
    let keep = r#", kept AS (
        INSERT INTO "idempotency_records" (expires_at, lease_until, attempt, id, fingerprint)
        SELECT clock_timestamp() + keep * interval '1 ms', now(), 1, id, ''
        FROM unnest($1, $2, $4) AS call (id, owner, keep), LATERAL (
            SELECT FROM "idempotency_records"
            WHERE id = call.id AND owner = call.owner AND response IS NULL
                AND expires_at < clock_timestamp() + keep / 2 * interval '1 ms'
            FOR NO KEY UPDATE SKIP LOCKED
        ) held
        ON CONFLICT (id) DO UPDATE SET expires_at = excluded.expires_at
    )"#;
    let keep = if is_tracked { keep } else { "" };
    format!(
        r#"WITH written AS (
            INSERT INTO "idempotency_records_leases" (id, owner, lease_until)
            SELECT id, owner, clock_timestamp() + lease * interval '1 ms'
            FROM unnest($1, $2, $3) AS call (id, owner, lease), LATERAL (
                SELECT FROM "idempotency_records"
                WHERE id = call.id AND owner = call.owner AND response IS NULL FOR KEY SHARE SKIP LOCKED
            ) held
            ON CONFLICT (id) DO UPDATE SET owner = excluded.owner, lease_until = excluded.lease_until
            RETURNING id
        ){keep} {}"#,
        receipts("response IS NULL")
    )
}

/// Whether each write applied, or null if its row was locked and so skipped.
fn receipts(is_writable: &str) -> String {
    format!(
        r#"SELECT CASE WHEN id IN (SELECT id FROM written) THEN true WHEN (
            SELECT owner = call.owner AND {is_writable} FROM "idempotency_records" WHERE id = call.id
        ) THEN NULL ELSE false END
        FROM unnest((SELECT $1), (SELECT $2)) WITH ORDINALITY AS call (id, owner, place) ORDER BY place"#
    )
}
