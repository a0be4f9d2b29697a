//! What runs before the idempotency layer, so that a refused request never touches its key.

use std::collections::BTreeMap;

use axum::{
    Json,
    body::to_bytes,
    extract::Request,
    http::{Method, StatusCode, header::AUTHORIZATION},
    middleware::Next,
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::json;

const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_RECIPIENTS: usize = 1000;
const MAX_TEXT_CHARS: usize = 1600;

/// The workspace. A real service would look the token up and put the account's id here.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Account(Vec<u8>);

impl AsRef<[u8]> for Account {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A valid request to send.
#[derive(Clone, Deserialize)]
pub(crate) struct Draft {
    pub(crate) to: Recipients,
    #[serde(alias = "template", alias = "templateId")]
    pub(crate) text: String,
    /// Fills each `{{name}}` in a template.
    #[serde(default)]
    variables: BTreeMap<String, serde_json::Value>,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "`to` must be a phone number or a list of them")]
pub(crate) enum Recipients {
    One(String),
    Many(Vec<String>),
}

impl Recipients {
    pub(crate) fn numbers(&self) -> &[String] {
        match self {
            Self::One(number) => std::slice::from_ref(number),
            Self::Many(numbers) => numbers,
        }
    }
}

pub(crate) fn error(status: StatusCode, code: &str, message: &str) -> Response {
    (status, Json(json!({ "error": code, "message": message }))).into_response()
}

pub(crate) async fn authenticate(mut request: Request, next: Next) -> Response {
    let credentials = request.headers().get(AUTHORIZATION).map(|value| value.as_bytes());
    let token = credentials
        .and_then(|credentials| credentials.split_at_checked("Bearer ".len()))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "))
        .map(|(_, token)| token.trim_ascii().to_vec());
    let Some(token) = token.filter(|token| !token.is_empty()) else {
        let message = "Send `Authorization: Bearer TOKEN`, with any token.";
        let refusal = error(StatusCode::UNAUTHORIZED, "UNAUTHORIZED", message);
        return ([("www-authenticate", "Bearer")], refusal).into_response();
    };
    request.extensions_mut().insert(Account(token));
    next.run(request).await
}

pub(crate) async fn validate(request: Request, next: Next) -> Response {
    if request.method() != Method::POST {
        return next.run(request).await;
    }
    let (mut head, body) = request.into_parts();
    let Ok(body) = to_bytes(body, MAX_BODY_BYTES).await else {
        let message = "The body is over 1 MiB, or broke off.";
        return error(StatusCode::PAYLOAD_TOO_LARGE, "VALIDATION_ERROR", message);
    };
    match parse(&body, head.uri.path().ends_with("/send-template")) {
        Ok(draft) => {
            head.extensions.insert(draft);
            next.run(Request::from_parts(head, body.into())).await
        }
        Err(message) => error(StatusCode::BAD_REQUEST, "VALIDATION_ERROR", &message),
    }
}

fn parse(body: &[u8], is_template: bool) -> Result<Draft, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let mut draft: Draft = serde_json::from_slice(body)
        .map_err(|error| format!("the body must be UTF-8 JSON with `to` and `text`: {error}"))?;
    let numbers = draft.to.numbers();
    if !(1..=MAX_RECIPIENTS).contains(&numbers.len()) {
        return Err(format!("`to` must hold 1 to {MAX_RECIPIENTS} numbers"));
    }
    if let Some(number) = numbers.iter().find(|number| !is_phone_number(number)) {
        return Err(format!("{number:?} is not a number such as +15005550006"));
    }
    check_length(&draft.text)?;
    if is_template {
        draft.text = fill(&draft)?;
    }
    Ok(draft)
}

fn is_phone_number(text: &str) -> bool {
    text.strip_prefix('+').is_some_and(|digits| {
        (1..=15).contains(&digits.len()) && digits.bytes().all(|byte| byte.is_ascii_digit())
    })
}

fn check_length(text: &str) -> Result<(), String> {
    let fits = (1..=MAX_TEXT_CHARS).contains(&text.chars().count());
    fits.then_some(()).ok_or(format!("the text must have 1 to {MAX_TEXT_CHARS} characters"))
}

/// One pass, so that a variable's value is never read as a template.
fn fill(draft: &Draft) -> Result<String, String> {
    let (mut text, mut rest) = (String::new(), draft.text.as_str());
    while let Some((before, after)) = rest.split_once("{{")
        && let Some((name, after)) = after.split_once("}}")
    {
        let value = draft.variables.get(name.trim());
        let value = value.ok_or_else(|| format!("`variables` lacks {name:?}"))?;
        text += before;
        text += &value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        // Stops early, because a template can repeat a long value many times.
        if !text.is_empty() {
            check_length(&text)?;
        }
        rest = after;
    }
    text += rest;
    check_length(&text).map(|()| text)
}
