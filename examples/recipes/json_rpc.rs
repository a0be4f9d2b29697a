//! JSON-RPC, and so MCP's tool calls. A retry has a new `id`, which must not count as another payload,
//! and which its replay must carry.
//!
//! Neither protocol has a place for a key, so this takes it from `params._meta.idempotencyKey`. The
//! server must answer in JSON, and not with an event stream. A batch has no key, and is not protected.
//!
//! An MCP tool may answer `input_required`, and is then called again with the client's answers. All those
//! rounds share one key, and only the last one's result is saved. Each round runs the tool from the top, so
//! **put any effect that comes before a question in a step**. The answers are not compared: once the call has
//! finished, other answers get the same result.

use axum::{
    Json, RequestExt, Router,
    body::{Body, Bytes, to_bytes},
    extract::Request,
    http::{StatusCode, header},
    middleware::{Next, from_fn, map_response},
    response::{IntoResponse, Response},
};
use serde_json::{Value, json};
use tower_idempotency::{
    ConfigError, IdempotencyLayerBuilder, IdempotencyStore, Payload, Recording,
};

/// MCP asks for an application's codes to lie outside -32768 to -32000.
const REJECTED: i32 = -31000;

pub(crate) fn protect<St: IdempotencyStore>(
    router: Router,
    builder: IdempotencyLayerBuilder<St>,
) -> Result<Router, ConfigError> {
    let layer = builder
        .key_from(|_, body| match &parse(body)["params"]["_meta"]["idempotencyKey"] {
            Value::Null => None,
            Value::String(key) => Some(key.clone()),
            // A caller who sends a number, such as an order's id, counts on being protected too.
            other => Some(other.to_string()),
        })
        .payload(Payload::from_fn(|_, body| {
            let mut call = parse(body);
            // `_meta` also holds what changes with each request, such as a progress token.
            if let Some(params) = call.get_mut("params").and_then(Value::as_object_mut) {
                for name in ["_meta", "inputResponses", "requestState"] {
                    params.remove(name);
                }
            }
            json!([call["method"], call["params"]]).to_string()
        }))
        .render_rejection(|rejection| {
            let data =
                json!({ "code": rejection.kind().code(), "retry": rejection.should_retry() });
            let error = json!({ "code": REJECTED, "message": rejection.detail(), "data": data });
            let body = json!({ "jsonrpc": "2.0", "id": null, "error": error }).to_string();
            http::Response::builder()
                .header(header::CONTENT_TYPE, "application/json")
                .body(body.into())
                .ok()
        })
        .build()?;
    Ok(router.layer(map_response(save_only_results)).layer(layer).layer(from_fn(with_callers_id)))
}

/// An error comes with status 200, which the layer would save. So do a tool's own failure and its
/// question in MCP.
async fn save_only_results(response: Response) -> Result<Response, StatusCode> {
    let (head, body) = response.into_parts();
    let Ok(body) = to_bytes(body, usize::MAX).await else {
        return Err(StatusCode::INTERNAL_SERVER_ERROR);
    };
    let answer = parse(&body);
    let has_failed = answer.get("error").is_some() || answer["result"]["isError"] == true;
    let is_question = answer["result"]["resultType"] == "input_required";
    Ok((head, (has_failed || is_question).then_some(Recording::Release), body).into_response())
}

async fn with_callers_id(request: Request, next: Next) -> axum::response::Result<Response> {
    let (head, body) = request.with_limited_body().into_parts();
    let call = to_bytes(body, usize::MAX).await.map_err(|_| StatusCode::PAYLOAD_TOO_LARGE)?;
    let id = parse(&call).get("id").cloned();
    let response = next.run(Request::from_parts(head, call.into())).await;
    let Some(id) = id else { return Ok(response) };

    let (mut head, body) = response.into_parts();
    let mut body =
        to_bytes(body, usize::MAX).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    if let Value::Object(mut answer) = parse(&body)
        && answer.get("id") != Some(&id)
    {
        answer.insert("id".into(), id);
        body = Bytes::from(Value::Object(answer).to_string());
        head.headers.remove(header::CONTENT_LENGTH);
    }
    Ok(Response::from_parts(head, Body::from(body)))
}

fn parse(body: &[u8]) -> Value {
    serde_json::from_slice(body).unwrap_or_default()
}

/// Stands in for your server. Each run has a number, and the method `fail` fails.
pub(crate) async fn answer(Json(call): Json<Value>) -> Json<Value> {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    static RUNS: AtomicU32 = AtomicU32::new(1);
    let run = RUNS.fetch_add(1, Relaxed);
    Json(match call["method"].as_str() {
        Some("fail") => {
            json!({ "jsonrpc": "2.0", "id": call["id"], "error": { "code": 1, "message": "", "data": run } })
        }
        _ => json!({ "jsonrpc": "2.0", "id": call["id"], "result": run }),
    })
}

#[tokio::test]
async fn a_retry_with_a_new_id_is_replayed_under_that_id() {
    use tower_idempotency::{IdempotencyLayer, MemoryStore, Workspace};

    let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
    let app = protect(Router::new().fallback(answer), builder).unwrap();
    for (id, method, key, amount, (pointer, expected)) in [
        (json!(1), "pay", json!("a"), 5, ("/result", json!(1))),
        (json!("two"), "pay", json!("a"), 5, ("/result", json!(1))),
        (json!(3), "pay", json!("a"), 500, ("/error/data/code", json!("key_reused"))),
        (json!(4), "fail", json!("b"), 5, ("/error/data", json!(2))),
        (json!(5), "fail", json!("b"), 5, ("/error/data", json!(3))),
        (json!(6), "pay", json!(1042), 5, ("/result", json!(4))),
        (json!(7), "pay", json!(1042), 5, ("/result", json!(4))),
        (json!(8), "pay", json!(null), 5, ("/result", json!(5))),
        (json!(9), "pay", json!(null), 5, ("/result", json!(6))),
    ] {
        let params =
            json!({ "amount": amount, "_meta": { "idempotencyKey": key, "progressToken": id } });
        let call = json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params });
        let answer = parse(crate::send(&app, http::Request::post("/"), call).await.1.as_bytes());
        assert_eq!((&answer["id"], answer.pointer(pointer)), (&id, Some(&expected)));
    }
}

/// A tool that holds a seat, asks whether to book it, and charges.
#[cfg(all(test, feature = "testing"))]
mod booking {
    use axum::extract::State;
    use tower::ServiceExt;
    use tower_idempotency::{
        Attempt, IdempotencyLayer, MemoryStore, StepError, Workspace,
        testing::{CrashTest, World},
    };

    use super::*;

    async fn book<E, Fut: Future<Output = Result<(), E>>>(
        attempt: Attempt,
        call: Value,
        provider: impl Fn(&'static str, String) -> Fut,
    ) -> Response {
        let tool = async {
            attempt.step("hold", |key| provider("hold", key)).await?;
            if call["params"]["inputResponses"]["sure"]["action"] != "accept" {
                let questions = json!({ "sure": { "method": "elicitation/create" } });
                return Ok(
                    json!({ "resultType": "input_required", "inputRequests": questions, "requestState": "held" }),
                );
            }
            attempt.step("charge", |key| provider("charge", key)).await?;
            Ok(json!({ "resultType": "complete", "content": [] }))
        };
        let result = match tool.await {
            Ok(result) => result,
            Err(StepError::Rejected(rejection)) => return rejection.into_response(),
            Err(_) => json!({ "resultType": "complete", "content": [], "isError": true }),
        };
        Json(json!({ "jsonrpc": "2.0", "id": call["id"], "result": result })).into_response()
    }

    fn call(seat: u32, action: Option<&str>) -> String {
        let mut params = json!({ "name": "book", "arguments": { "seat": seat }, "_meta": { "idempotencyKey": "k" } });
        if let Some(action) = action {
            params["inputResponses"] = json!({ "sure": { "action": action } });
            params["requestState"] = "held".into();
        }
        json!({ "jsonrpc": "2.0", "id": action.unwrap_or("first"), "method": "tools/call", "params": params })
            .to_string()
    }

    #[tokio::test]
    async fn a_tool_that_asks_for_input_finishes_with_no_effect_twice() {
        let log = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
        let shared = log.clone();
        let tool = async move |attempt: Attempt, Json(call): Json<Value>| {
            shared.lock().unwrap().push("run");
            let provider = move |name, _| {
                shared.lock().unwrap().push(name);
                std::future::ready(Ok::<_, ()>(()))
            };
            book(attempt, call, provider).await
        };
        let builder = IdempotencyLayer::builder(MemoryStore::new(), Workspace::single());
        let app = protect(Router::new().fallback(tool), builder).unwrap();
        for (seat, action, (pointer, expected), deeds) in [
            (1, None, ("/result/resultType", json!("input_required")), "run hold"),
            (1, None, ("/result/resultType", json!("input_required")), "run"),
            (1, Some("cancel"), ("/result/resultType", json!("input_required")), "run"),
            (2, Some("accept"), ("/error/data/code", json!("key_reused")), ""),
            (1, Some("accept"), ("/result/resultType", json!("complete")), "run charge"),
            (1, Some("accept"), ("/result/resultType", json!("complete")), ""),
            (1, None, ("/result/resultType", json!("complete")), ""),
            (2, None, ("/error/code", json!(-31000)), ""),
        ] {
            let answer = crate::send(&app, http::Request::post("/"), call(seat, action)).await.1;
            assert_eq!(parse(answer.as_bytes()).pointer(pointer), Some(&expected), "{answer}");
            assert_eq!(std::mem::take(&mut *log.lock().unwrap()).join(" "), deeds);
        }
    }

    /// Makes both rounds, and gives a failure the status at which the crash test's caller retries.
    async fn client(app: Router) -> Result<Response, axum::Error> {
        let mut action = None;
        loop {
            let request = Request::post("/").header(header::CONTENT_TYPE, "application/json");
            let Ok(response) = app.clone().oneshot(request.body(call(1, action)).unwrap()).await;
            let (mut head, body) = response.into_parts();
            let answer = parse(&to_bytes(body, usize::MAX).await?);
            if answer["result"]["resultType"] == "input_required" {
                action = Some("accept");
                continue;
            }
            if answer.get("error").is_some() || answer["result"]["isError"] == true {
                head.status = StatusCode::BAD_GATEWAY;
            }
            return Ok(Response::from_parts(head, answer["result"].to_string().into()));
        }
    }

    #[tokio::test]
    async fn no_crash_in_either_round_holds_or_charges_twice() {
        let tool = async |State(world): State<World>, attempt: Attempt, Json(call): Json<Value>| {
            book(attempt, call, move |name, key| world.keyed_effect(name, key)).await
        };
        let service = |world: World| {
            let builder = IdempotencyLayer::builder(world.store(), Workspace::single());
            let app = protect(Router::new().fallback(tool).with_state(world), builder).unwrap();
            tower::service_fn(move |()| client(app.clone()))
        };
        let test = CrashTest::new(service).check("booked", |world| world.count("charge") == 1);
        test.max_pairs(300).run(|| ()).await.unwrap();
    }
}
