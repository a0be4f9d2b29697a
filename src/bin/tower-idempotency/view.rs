//! A record as it is printed. The fields are the members of its JSON.

use std::time::UNIX_EPOCH;

use http::{HeaderMap, HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use tower_idempotency::{
    BoxStore,
    admin::{Admin, Contents, StepInfo},
    store::{RecordInfo, RecordState},
};

use crate::{duration::time, failure::explain, label::LabelView};

/// The step that holds a handler's input, and calls no provider.
const INPUT: &str = "input";

#[derive(Serialize)]
pub(crate) struct RecordView {
    id: String,
    state: &'static str,
    attempt: u32,
    revision: String,
    lease_until: Option<String>,
    expires_at: Option<String>,
    label: Option<LabelView>,
    steps: Vec<StepView>,
    failed_step: Option<String>,
    provider_key: Option<ProviderKey>,
    /// That the record does not know the step that was asked for.
    pub(crate) warning: Option<String>,
    response: Option<ResponseView>,
    /// Why the label and the steps, or the response, are left out.
    unreadable: Option<String>,
}

#[derive(Serialize)]
struct StepView {
    name: String,
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
}

#[derive(Serialize)]
struct ProviderKey {
    step: String,
    key: String,
}

#[derive(Default, Serialize)]
struct ResponseView {
    /// The code that retries get in place of a replay.
    rejection: Option<&'static str>,
    status: Option<u16>,
    headers: Vec<(String, String)>,
    trailers: Vec<(String, String)>,
    body: Option<String>,
    /// In place of a body that is not UTF-8.
    body_hex: Option<String>,
}

impl RecordView {
    /// `step` is the one whose provider key is wanted, if that is not the failed or the last one.
    pub(crate) fn new(info: &RecordInfo, admin: &Admin<BoxStore>, step: Option<&str>) -> Self {
        let mut view = Self {
            id: info.id().to_string(),
            state: match info.record().state() {
                RecordState::Running => "running",
                RecordState::Lapsed => "lapsed",
                _ => "finished",
            },
            attempt: info.record().attempt(),
            revision: revision(info),
            lease_until: info.lease_until().and_then(time),
            expires_at: info.expires_at().and_then(time),
            // If it cannot be read, neither can the steps, and those say why.
            label: admin.label(info).ok().flatten().as_ref().map(LabelView::new),
            steps: Vec::new(),
            failed_step: admin.failed_step(info).ok().flatten(),
            provider_key: None,
            warning: None,
            response: None,
            unreadable: None,
        };
        match admin.read(info) {
            Ok(Contents::Steps(steps)) => view.steps = steps.iter().map(StepView::new).collect(),
            Ok(finished) => view.response = Some(ResponseView::new(finished)),
            Err(error) => view.unreadable = Some(explain(&error)),
        }
        let failed = view.failed_step.as_deref();
        let stranger = step.filter(|step| view.lacks(step));
        view.warning = stranger.map(|step| match failed {
            Some(failed) => format!("the record knows no step {step:?}; {failed:?} has failed"),
            None => format!("the record knows no step {step:?}, so check its spelling"),
        });
        let step = step.or(failed).or(view.steps.last().map(|step| &*step.name));
        // No other step can have begun after one that failed.
        let step = step.filter(|step| *step != INPUT && (stranger.is_none() || failed.is_none()));
        // A `step_once` sends no key, so the provider's "not found" would pass for "no effect".
        let step = step.filter(|step| view.unknown_step() != Some(step));
        view.provider_key =
            step.map(|step| ProviderKey { step: step.into(), key: info.step_key(step) });
        view
    }

    fn lacks(&self, step: &str) -> bool {
        let mut known = self.steps.iter().map(|step| &step.name).chain(&self.failed_step);
        self.unreadable.is_none() && !known.any(|name| name == step)
    }

    fn failed_line(&self) -> Option<String> {
        self.failed_step.as_ref().map(|name| format!("{name}: failed"))
    }

    /// Only the last can be, since no step may follow it.
    fn unknown_step(&self) -> Option<&str> {
        self.steps.last().filter(|step| step.state == "unknown").map(|step| &*step.name)
    }

    /// A listing says where each record stands, and shows no step's value.
    pub(crate) fn without_values(mut self) -> Self {
        self.steps.iter_mut().for_each(|step| step.value = None);
        self
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let mut fields = vec![
            ("id", self.id.clone()),
            ("state", self.state.into()),
            ("attempt", self.attempt.to_string()),
            ("revision", self.revision.clone()),
        ];
        fields.extend(self.lease_until.clone().map(|time| ("lease until", time)));
        fields.extend(self.expires_at.clone().map(|time| ("expires at", time)));
        fields.extend(self.label.iter().flat_map(LabelView::fields));
        fields.extend(self.steps.iter().map(|step| ("step", step.line())));
        fields
            .extend(self.failed_line().map(|line| ("step", line + ", but may have taken effect")));
        let provider_key = self.provider_key.as_ref();
        fields.extend(provider_key.map(|it| ("provider key", format!("{}: {}", it.step, it.key))));
        fields.extend(self.warning.clone().map(|warning| ("warning", warning)));
        let is_next_known = self.unknown_step().is_some() || self.failed_step.is_some();
        if self.state == "lapsed" && self.unreadable.is_none() && !is_next_known {
            fields.push(("next step", "may have begun; --step NAME prints its key".into()));
        }
        fields.extend(self.unreadable.clone().map(|cause| ("unreadable", cause)));
        fields.extend(self.response.iter().flat_map(ResponseView::fields));
        fields.into_iter().map(|(label, text)| format!("{label:<13}{text}")).collect()
    }

    pub(crate) fn table_head() -> String {
        row(
            ["ID", "STATE", "ATTEMPT", "EXPIRES AT", "LAST STEP", "PROVIDER KEY"],
            ["AGE", "WORKSPACE", "OPERATION", "KEY"],
        )
    }

    pub(crate) fn table_row(&self) -> String {
        let no_step = || if self.unreadable.is_some() { "(unreadable)" } else { "" }.into();
        let last_step =
            self.failed_line().or(self.steps.last().map(StepView::line)).unwrap_or_else(no_step);
        let expires_at = self.expires_at.as_deref().unwrap_or_default();
        let provider_key = self.provider_key.as_ref().map_or("", |it| &it.key);
        let label = self.label.as_ref().map(LabelView::cells).unwrap_or_default();
        row(
            [&self.id, self.state, &self.attempt.to_string(), expires_at, &last_step, provider_key],
            label.each_ref().map(String::as_str),
        )
    }
}

/// Changes whenever the record does. The attempt alone would not do: a key that was freed starts at
/// attempt 1 again.
pub(crate) fn revision(info: &RecordInfo) -> String {
    let record = info.record();
    let expiry = info.expires_at().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let mut hasher = Sha256::new_with_prefix(record.fingerprint().as_bytes());
    hasher.update(expiry.unwrap_or_default().as_millis().to_be_bytes());
    match record.state() {
        RecordState::Finished(response) => hasher.update([b"F", response.as_bytes()].concat()),
        _ => record.steps().into_iter().for_each(|steps| hasher.update(steps.as_bytes())),
    }
    format!("{}-{}", record.attempt(), hex::encode(&hasher.finalize()[..4]))
}

fn row(record: [&str; 6], [age, workspace, operation, key]: [&str; 4]) -> String {
    let [id, state, attempt, expires_at, last_step, provider_key] = record;
    let row = format!(
        "{id:<32}  {state:<7}  {attempt:>7}  {expires_at:<20}  {last_step:<16}  {provider_key:<36}  \
         {age:>6}  {workspace:<12}  {operation:<20}  {key}"
    );
    row.trim_end().into()
}

impl StepView {
    fn new(step: &StepInfo) -> Self {
        let value = step.value().and_then(|json| serde_json::from_slice(json).ok());
        let state = match &value {
            Some(_) => "done",
            None if step.is_unknown() => "unknown",
            None => "done_without_value",
        };
        Self { name: step.name().into(), state, value }
    }

    fn line(&self) -> String {
        let value = self.value.as_ref().map(|value| format!(", {value}")).unwrap_or_default();
        format!("{}: {}{value}", self.name, self.state)
    }
}

impl ResponseView {
    fn new(contents: Contents) -> Self {
        let with_status =
            |status: StatusCode| Self { status: Some(status.into()), ..Self::default() };
        match contents {
            Contents::Response { response, trailers, .. } => {
                let text = str::from_utf8(response.body()).ok();
                Self {
                    headers: pairs(response.headers()),
                    trailers: pairs(&trailers),
                    body: text.map(Into::into),
                    body_hex: text.is_none().then(|| hex::encode(response.body())),
                    ..with_status(response.status())
                }
            }
            Contents::NotStored { status, location, .. } => Self {
                rejection: Some("response_not_stored"),
                headers: location.iter().map(|value| ("location".into(), text(value))).collect(),
                ..with_status(status)
            },
            _ => Self { rejection: Some("original_failed"), ..Self::default() },
        }
    }

    fn fields(&self) -> Vec<(&'static str, String)> {
        let mut fields = Vec::from_iter(self.rejection.map(|code| ("retries get", code.into())));
        fields.extend(self.status.map(|status| ("status", status.to_string())));
        for (label, pairs) in [("header", &self.headers), ("trailer", &self.trailers)] {
            fields.extend(pairs.iter().map(|(name, value)| (label, format!("{name}: {value}"))));
        }
        // Each line is labelled, so that a body cannot pass for a field.
        let body = self.body.iter().flat_map(|body| body.lines());
        fields.extend(body.map(|line| ("body", line.into())));
        fields.extend(self.body_hex.clone().map(|digits| ("body in hex", digits)));
        fields
    }
}

fn pairs(headers: &HeaderMap) -> Vec<(String, String)> {
    headers.iter().map(|(name, value)| (name.to_string(), text(value))).collect()
}

fn text(value: &HeaderValue) -> String {
    match value.is_sensitive() {
        true => "(sensitive)".into(),
        false => String::from_utf8_lossy(value.as_bytes()).into(),
    }
}
