use http::Response;
use http_body::Body;

use super::{execute::conclude, idempotency_layer::IdempotencyLayer};
use crate::{
    engine::{Attempt, Detachable, resumable, resume},
    profile::Rejection,
    request::Wire,
    response::{Recording, ResponseBody},
    runner::RunError,
    store::{IdempotencyStore, RecordInfo},
};

impl<St: IdempotencyStore> IdempotencyLayer<St> {
    /// Takes over one lapsed record without its request. A [reconciler](Self::reconciler) does that for every
    /// record, so call this only for a case of your own, such as an admin route.
    ///
    /// `work` runs only if the record is still as it was seen, and [`OnLapse::Reject`](crate::OnLapse)
    /// does not stop it. From there it is an ordinary attempt, under the settings of the route that the
    /// [label](crate::admin::Label) names. A success is recorded, and a caller who returns gets it as a
    /// replay. After a failure the claim lapses again.
    ///
    /// `work` may also put the attempt in a request's extensions, and send that through the router. It
    /// needs no key or credentials for the layer's sake.
    ///
    /// # Errors
    ///
    /// The work's own, or why it did not run: `in_flight` if the record has changed, `key_reused` if it
    /// is a runner's, and `store_unavailable` if it cannot be read or the store fails.
    pub async fn resume<B, E, F, Fut>(
        &self,
        seen: &RecordInfo,
        work: F,
    ) -> Result<Response<ResponseBody<B>>, RunError<E>>
    where
        F: FnOnce(Attempt) -> Fut + Send + 'static,
        Fut: Future<Output = Result<Response<B>, E>> + Send + 'static,
        B: Body + Send + 'static,
        B::Error: Send,
        E: Send + 'static,
    {
        let (seen, id) = (seen.clone(), *seen.id());
        let rejected = move |why: Rejection| RunError::Rejected(why.of_record(&id).reported());
        if seen.record().fingerprint().is_of_runner() {
            return Err(rejected(Rejection::not_resumable_by("a request's, but a runner's")));
        }
        let label = resumable(&self.routes.default.engine, &seen);
        let label = label.map_err(|why| rejected(Rejection::refused(why)))?;
        let operation = label.as_ref().and_then(|label| label.operation().split_once(' '));
        let (method, path) = operation.unwrap_or_default();
        let (rules, is_head) = (self.routes.of_label(path).clone(), method == "HEAD");
        Detachable::new(None, |caller| async move {
            let run = resume(&rules, caller, &seen, label.as_deref()).await;
            let mut run = run.map_err(|why| rejected(Rejection::refused(why)))?;
            let attempt = run.attempt().clone();
            let (mut head, body) =
                run.call(|| work(attempt)).await.map_err(RunError::Failed)?.into_parts();
            let wire = Wire { is_resumed: true, is_head, ..Wire::of_content(&head.headers) };
            let body = conclude(&rules, &mut run, &mut head, body, wire).await;
            // A route that resumes may return the response as its own.
            head.extensions.remove::<Recording>();
            Ok(Response::from_parts(head, body))
        })
        .await
    }
}
