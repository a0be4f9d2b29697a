//! The store's calls, alone or many to a statement.

use std::time::Duration;

use sqlx::{FromRow, Row, postgres::PgRow};
use tokio::time::{Instant, sleep};

use super::{
    arguments::Argument::{self, Bytes, BytesArray, Flag, Millis, MillisArray, Number, Until},
    database::{Database, Limit, Query},
    failure::{Failure, classify, unavailable},
    statements::Statements,
};
use crate::store::{
    Claim, ClaimOutcome, Record, RecordId, StepWrite, StoreError, StoredResponse, StoredSteps, sql,
};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(200);

/// An answer for each call of a batch. `None` means that the call must be made alone.
pub(super) type Answers<T> = Result<Vec<Option<T>>, StoreError>;

pub(super) struct Calls {
    pub(super) database: Database,
    statements: Statements,
}

impl Calls {
    pub(super) fn new(database: Database, statements: Statements) -> Self {
        Self { database, statements }
    }

    /// Nothing is granted after `latest`.
    pub(super) async fn first_claims(
        &self,
        claims: &[&Claim],
        latest: Instant,
        limit: Limit,
    ) -> Answers<ClaimOutcome> {
        let [ids, owners] = ownerships(claims);
        let fingerprints = claims.iter().map(|claim| &claim.fingerprint().as_bytes()[..]).collect();
        let (ttls, leases) =
            (millis(claims, Claim::ttl_millis), millis(claims, Claim::lease_millis));
        let arguments = [ids, owners, BytesArray(fingerprints), ttls, leases, Until(latest)];
        let rows = self.database.run(&self.statements.first_claims, &arguments, limit).await?;
        // A row that cannot be read fails only its own call, when that is made alone.
        let outcome = |row: &PgRow| match row.try_get::<Option<bool>, _>(4).ok()?? {
            true => Some(ClaimOutcome::granted(1)),
            false => record(row).ok().map(ClaimOutcome::Existing),
        };
        Ok(rows.iter().map(outcome).collect())
    }

    /// Decides a claim in any state. Every takeover comes this way.
    pub(super) async fn claim(
        &self,
        claim: &Claim,
        limit: Limit,
    ) -> Result<ClaimOutcome, StoreError> {
        let [id, owner] = ownership(claim);
        let [ttl, lease] = [claim.ttl_millis(), claim.lease_millis()].map(Millis);
        let fingerprint = Bytes(claim.fingerprint().as_bytes());
        let arguments = [id, owner, fingerprint, ttl, lease, Flag(claim.allows_takeover())];

        let (mut statement, mut may_have_applied) = (&self.statements.quick_claim, false);
        let error = loop {
            let is_quick = statement.stands_alone;
            let rows = self.database.run(statement, &arguments, limit).await;
            statement = &self.statements.claim;
            let row = match rows.map(|mut rows| rows.pop()) {
                Ok(Some(row)) => row,
                Ok(None) if is_quick => continue,
                Ok(None) => break unavailable("the isolation level cannot be set"),
                Err(error) if is_quick && Failure::behind(&error) == Some(Failure::Locked) => {
                    may_have_applied |= error.may_have_applied();
                    // An owner that froze before its COMMIT holds the row for a whole lease.
                    match self.find(&self.statements.find_locked, &arguments, limit).await {
                        Ok(Some(row)) => return record(&row).map(ClaimOutcome::Existing),
                        Ok(None) => continue,
                        Err(error) => break error,
                    }
                }
                Err(error) => break error,
            };
            let Ok((None::<Vec<u8>>, attempt)) = FromRow::from_row(&row) else {
                return record(&row).map(ClaimOutcome::Existing);
            };
            may_have_applied = true;
            // A claim that is sent again is granted without a write. But only a write waits for a
            // synchronous standby, which may still lack the first one.
            let has_written = row.try_get(4).unwrap_or(false);
            match if has_written { Ok(true) } else { self.renew(claim, limit).await } {
                Ok(true) => match steps(&row, 5) {
                    Ok(steps) => {
                        return Ok(ClaimOutcome::granted_with_steps(sql::attempt(attempt)?, steps));
                    }
                    Err(error) => break error,
                },
                Ok(false) => {}
                Err(error) => break error,
            }
        };
        may_have_applied |= error.may_have_applied();
        Err(error.with_may_have_applied(may_have_applied))
    }

    pub(super) async fn renewals(&self, claims: &[&Claim], limit: Limit) -> Answers<bool> {
        let [ids, owners] = ownerships(claims);
        let arguments = [ids, owners, millis(claims, Claim::lease_millis)];
        self.receipts(&self.statements.renewals, &arguments, limit).await
    }

    pub(super) async fn renew(&self, claim: &Claim, limit: Limit) -> Result<bool, StoreError> {
        let claims = [claim];
        when_unlocked(limit, || self.renewals(&claims, limit)).await
    }

    pub(super) async fn completions(
        &self,
        claims: &[&Claim],
        responses: &[&StoredResponse],
        limit: Limit,
    ) -> Answers<bool> {
        let [ids, owners] = ownerships(claims);
        let responses = BytesArray(responses.iter().map(|response| response.as_bytes()).collect());
        let arguments = [ids, owners, millis(claims, Claim::grace_millis), responses];
        self.receipts(&self.statements.completions, &arguments, limit).await
    }

    pub(super) async fn complete(
        &self,
        claim: &Claim,
        response: &StoredResponse,
        limit: Limit,
    ) -> Result<bool, StoreError> {
        let [id, owner] = ownership(claim);
        let arguments = [id, owner, Millis(claim.grace_millis()), Bytes(response.as_bytes())];
        if self.write(&self.statements.quick_completion, &arguments, limit).await? {
            return Ok(true);
        }
        let (claims, responses) = ([claim], [response]);
        when_unlocked(limit, || self.completions(&claims, &responses, limit)).await
    }

    pub(super) async fn save_steps(
        &self,
        claim: &Claim,
        write: &StepWrite,
        limit: Limit,
    ) -> Result<bool, StoreError> {
        let [id, owner] = ownership(claim);
        let [attempt, sequence] = [write.attempt().into(), write.sequence()].map(Number);
        let (steps, ttl) = (Bytes(write.steps().as_bytes()), Millis(claim.ttl_millis()));
        let arguments = [id, owner, attempt, sequence, steps, ttl];
        when_unlocked(limit, || self.receipts(&self.statements.save_steps, &arguments, limit)).await
    }

    pub(super) async fn release(&self, claim: &Claim, limit: Limit) -> Result<bool, StoreError> {
        self.write(&self.statements.release, &ownership(claim), limit).await
    }

    pub(super) async fn abandon(&self, claim: &Claim, limit: Limit) -> Result<bool, StoreError> {
        let [id, owner] = ownership(claim);
        self.write(&self.statements.abandon, &[id, owner, Millis(claim.grace_millis())], limit)
            .await
    }

    pub(super) async fn lookup(
        &self,
        id: &RecordId,
        limit: Limit,
    ) -> Result<Option<Record>, StoreError> {
        let row = self.find(&self.statements.lookup, &[Bytes(id.as_bytes())], limit).await?;
        row.map(|row| Ok(record(&row)?.with_steps(steps(&row, 4)?))).transpose()
    }

    pub(super) async fn forget(&self, id: &RecordId, limit: Limit) -> Result<bool, StoreError> {
        self.write(&self.statements.forget, &[Bytes(id.as_bytes())], limit).await
    }

    pub(super) async fn sweep(&self, limit: Limit) -> Result<u64, StoreError> {
        let rows = self.database.run(&self.statements.sweep, &[], limit).await?;
        rows.first().map_or(Ok(0), |row| row.try_get(0).map(i64::unsigned_abs).map_err(classify))
    }

    async fn find(
        &self,
        statement: &Query,
        arguments: &[Argument<'_>],
        limit: Limit,
    ) -> Result<Option<PgRow>, StoreError> {
        let rows = self.database.run(statement, arguments, limit).await;
        Ok(rows.map_err(|error| error.with_may_have_applied(false))?.pop())
    }

    async fn write(
        &self,
        statement: &Query,
        arguments: &[Argument<'_>],
        limit: Limit,
    ) -> Result<bool, StoreError> {
        Ok(self.receipts(statement, arguments, limit).await? == [Some(true)])
    }

    async fn receipts(
        &self,
        statement: &Query,
        arguments: &[Argument<'_>],
        limit: Limit,
    ) -> Answers<bool> {
        let unreadable = |error| classify(error).with_may_have_applied(true);
        let rows = self.database.run(statement, arguments, limit).await?;
        rows.iter().map(|row| row.try_get(0).map_err(unreadable)).collect()
    }
}

/// Repeats a batch of one while its row is locked. Waiting in the server would hold a connection.
async fn when_unlocked<F>(limit: Limit, write: impl Fn() -> F) -> Result<bool, StoreError>
where
    F: Future<Output = Answers<bool>>,
{
    let mut pause = FIRST_PAUSE;
    loop {
        if let [Some(applied)] = write().await?[..] {
            return Ok(applied);
        }
        if Instant::now() + pause >= limit.deadline {
            return Err(unavailable("another transaction has locked the record"));
        }
        sleep(pause).await;
        pause = LAST_PAUSE.min(pause * 2);
    }
}

fn record(row: &PgRow) -> Result<Record, StoreError> {
    sql::record(FromRow::from_row(row).map_err(classify)?)
}

fn steps(row: &PgRow, column: usize) -> Result<Option<StoredSteps>, StoreError> {
    let bytes: Option<Vec<u8>> = row.try_get(column).map_err(classify)?;
    Ok(bytes.map(StoredSteps::from_bytes))
}

fn ownership(claim: &Claim) -> [Argument<'_>; 2] {
    [Bytes(claim.id().as_bytes()), Bytes(claim.owner().as_bytes())]
}

fn ownerships<'a>(claims: &[&'a Claim]) -> [Argument<'a>; 2] {
    let pairs =
        claims.iter().map(|claim| (&claim.id().as_bytes()[..], &claim.owner().as_bytes()[..]));
    let (ids, owners) = pairs.unzip();
    [BytesArray(ids), BytesArray(owners)]
}

fn millis(claims: &[&Claim], of: fn(&Claim) -> u64) -> Argument<'static> {
    MillisArray(claims.iter().map(|claim| of(claim) as i64).collect())
}
