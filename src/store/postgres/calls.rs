//! The store's calls, alone or many to a statement.

use sqlx::{FromRow, Row, postgres::PgRow};
use tokio::time::Instant;

use super::{
    arguments::Argument::{self, Bytes, BytesArray, Flag, Millis, NumberArray, Until},
    connections::Borrowed,
    database::{Database, Limit, LockWait, Query},
    failure::{Failure, classify, unavailable},
    statements::{ClaimStatements, Statements},
};
use crate::store::{
    Claim, ClaimOutcome, Record, RecordId, StepWrite, StoreError, StoredResponse, StoredSteps, sql,
};

/// A reply for each call of a batch. `None` means that the call must be made again, alone.
pub(super) type Replies<T> = Result<Vec<Option<T>>, StoreError>;

pub(super) type Found = Result<Option<Record>, StoreError>;

/// The statements that one batch, or one call, sends within its limit.
pub(super) struct Calls<'a> {
    pub(super) database: &'a Database,
    pub(super) statements: &'a Statements,
    pub(super) limit: Limit,
    /// A connection for the first statement.
    pub(super) reserved: Option<Borrowed<'a>>,
}

impl<'a> Calls<'a> {
    /// The claims of one batch are all tracked, or none is.
    fn statements_for(&self, claims: &[&Claim]) -> &'a ClaimStatements {
        self.statements.of(are_tracked(claims))
    }

    /// Nothing is granted after `latest`.
    pub(super) async fn first_claims(
        &mut self,
        claims: &[&Claim],
        latest: Instant,
    ) -> Replies<ClaimOutcome> {
        let [ids, owners] = ownerships(claims);
        let fingerprints = claims.iter().map(|claim| &claim.fingerprint().as_bytes()[..]).collect();
        let (ttls, leases) =
            (millis(claims, Claim::unfinished_millis), millis(claims, Claim::lease_millis));
        let mut arguments =
            vec![ids, owners, BytesArray(fingerprints), ttls, leases, Until(latest)];
        if are_tracked(claims) {
            arguments.push(BytesArray(claims.iter().map(|claim| claim.label_bytes()).collect()));
        }
        let rows = self.run(&self.statements_for(claims).first_claims, &arguments).await?;
        // A row that cannot be read fails only its own call, when that is made alone.
        let outcome = |row: &PgRow| match row.try_get::<Option<bool>, _>(4).ok()?? {
            true => Some(ClaimOutcome::granted(1)),
            false => record(row).ok().map(ClaimOutcome::Existing),
        };
        Ok(rows.iter().map(outcome).collect())
    }

    /// Decides a claim in any state. Every takeover comes this way.
    pub(super) async fn claim(&mut self, claim: &Claim) -> Result<ClaimOutcome, StoreError> {
        let [id, owner] = ownership(claim);
        let [ttl, lease] = [claim.unfinished_millis(), claim.lease_millis()].map(Millis);
        let fingerprint = Bytes(claim.fingerprint().as_bytes());
        let (may_take_over, label) = (Flag(claim.allows_takeover()), Bytes(claim.label_bytes()));
        let arguments = [id, owner, fingerprint, ttl, lease, may_take_over, label];
        let arguments = &arguments[..6 + usize::from(claim.is_tracked())];
        let statements = self.statements_for(&[claim]);

        let (mut statement, mut may_have_applied) = (&statements.quick_claim, false);
        let error = loop {
            let is_quick = statement.can_skip_prelude;
            let rows = self.run(statement, arguments).await;
            statement = &statements.claim;
            let row = match rows.map(|mut rows| rows.pop()) {
                Ok(Some(row)) => row,
                Ok(None) if is_quick => continue,
                Ok(None) => break unavailable("the isolation level cannot be set"),
                Err(error) if is_quick && Failure::behind(&error) == Some(Failure::Locked) => {
                    may_have_applied |= error.may_have_applied();
                    if may_have_applied {
                        // The lock may be that of this claim's first copy, which must be waited for.
                        continue;
                    }
                    // An owner that froze before its COMMIT holds the row for a whole lease.
                    match self.find(&self.statements.find_locked, arguments).await {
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
            match if has_written { Ok(true) } else { self.renew(claim).await } {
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

    pub(super) async fn renewals(&mut self, claims: &[&Claim]) -> Replies<bool> {
        let [ids, owners] = ownerships(claims);
        let mut arguments = vec![ids, owners, millis(claims, Claim::lease_millis)];
        arguments.extend(are_tracked(claims).then(|| millis(claims, Claim::unfinished_millis)));
        self.receipts(&self.statements_for(claims).renewals, &arguments).await
    }

    async fn renew(&mut self, claim: &Claim) -> Result<bool, StoreError> {
        let mut wait = LockWait::within(self.limit);
        loop {
            if let [Some(applied)] = self.renewals(&[claim]).await?[..] {
                return Ok(applied);
            }
            wait.pause().await?;
        }
    }

    pub(super) async fn completions(
        &mut self,
        claims: &[&Claim],
        responses: &[&StoredResponse],
    ) -> Replies<bool> {
        let [ids, owners] = ownerships(claims);
        let responses = BytesArray(responses.iter().map(|response| response.as_bytes()).collect());
        let arguments = [ids, owners, millis(claims, Claim::finished_millis), responses];
        self.receipts(&self.statements_for(claims).completions, &arguments).await
    }

    /// Finishes one record, unless anything is in the way. It costs less than a batch of one.
    pub(super) async fn try_complete(
        &mut self,
        claim: &Claim,
        response: &StoredResponse,
    ) -> Result<bool, StoreError> {
        let [id, owner] = ownership(claim);
        let arguments = [id, owner, Millis(claim.finished_millis()), Bytes(response.as_bytes())];
        let statement = &self.statements_for(&[claim]).quick_completion;
        Ok(self.receipts(statement, &arguments).await? == [Some(true)])
    }

    pub(super) async fn step_writes(
        &mut self,
        claims: &[&Claim],
        writes: &[&StepWrite],
    ) -> Replies<bool> {
        let [ids, owners] = ownerships(claims);
        let attempts = NumberArray(writes.iter().map(|write| write.attempt().into()).collect());
        let sequences = NumberArray(writes.iter().map(|write| write.sequence() as i64).collect());
        let steps = BytesArray(writes.iter().map(|write| write.steps().as_bytes()).collect());
        let arguments =
            [ids, owners, attempts, sequences, steps, millis(claims, Claim::unfinished_millis)];
        self.receipts(&self.statements.step_writes, &arguments).await
    }

    pub(super) async fn releases(&mut self, claims: &[&Claim]) -> Replies<bool> {
        self.receipts(&self.statements.releases, &ownerships(claims)).await
    }

    pub(super) async fn lapses(&mut self, claims: &[&Claim], graces: Vec<i64>) -> Replies<bool> {
        let [ids, owners] = ownerships(claims);
        self.receipts(&self.statements.lapses, &[ids, owners, NumberArray(graces)]).await
    }

    /// A row that cannot be read fails only its own lookup.
    pub(super) async fn lookups(&mut self, ids: &[RecordId]) -> Replies<Found> {
        let is_shared = Flag(ids.len() > 1);
        let arguments = [BytesArray(ids.iter().map(|id| &id.as_bytes()[..]).collect()), is_shared];
        let rows = self.run(&self.statements.lookups, &arguments).await;
        let rows = rows.map_err(|error| error.with_may_have_applied(false))?;
        let find = |id: &RecordId| {
            let row = rows
                .iter()
                .find(|row| row.try_get::<Vec<u8>, _>(5).is_ok_and(|it| it == id.as_bytes()));
            if row.is_some_and(|row| row.try_get(6).unwrap_or(true)) {
                return None;
            }
            Some(row.map(|row| Ok(record(row)?.with_steps(steps(row, 4)?))).transpose())
        };
        Ok(ids.iter().map(find).collect())
    }

    pub(super) async fn forget(&mut self, id: &RecordId) -> Result<bool, StoreError> {
        Ok(self.receipts(&self.statements.forget, &[Bytes(id.as_bytes())]).await? == [Some(true)])
    }

    pub(super) async fn sweep(&mut self) -> Result<u64, StoreError> {
        let rows = self.run(&self.statements.sweep, &[]).await?;
        rows.first().map_or(Ok(0), |row| row.try_get(0).map(i64::unsigned_abs).map_err(classify))
    }

    async fn find(
        &mut self,
        statement: &Query,
        arguments: &[Argument<'_>],
    ) -> Result<Option<PgRow>, StoreError> {
        let rows = self.run(statement, arguments).await;
        Ok(rows.map_err(|error| error.with_may_have_applied(false))?.pop())
    }

    async fn receipts(&mut self, statement: &Query, arguments: &[Argument<'_>]) -> Replies<bool> {
        let unreadable = |error| classify(error).with_may_have_applied(true);
        let rows = self.run(statement, arguments).await?;
        rows.iter().map(|row| row.try_get(0).map_err(unreadable)).collect()
    }

    async fn run(
        &mut self,
        statement: &Query,
        arguments: &[Argument<'_>],
    ) -> Result<Vec<PgRow>, StoreError> {
        self.database.run(self.reserved.take(), statement, arguments, self.limit).await
    }
}

fn are_tracked(claims: &[&Claim]) -> bool {
    claims.first().is_some_and(|claim| claim.is_tracked())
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
    NumberArray(claims.iter().map(|claim| of(claim) as i64).collect())
}
