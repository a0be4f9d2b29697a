//! The layer's part of an OpenAPI document, against what its server really sends.

use http::{HeaderName, Method, Response};
use serde_json::{Value, json};
use tower_idempotency::{IdempotencyLayerBuilder, MemoryStore, OnFailure, Payload, Profile};
use utoipa::OpenApi;

use crate::support::{App, Protocol::Http1, Reply, Server, builder, request};

type Builder = IdempotencyLayerBuilder<MemoryStore>;

#[utoipa::path(method(get, post, put), path = "/charges", responses((status = 200, description = "Done")))]
fn _charges() {}

#[utoipa::path(
    post,
    path = "/payouts/{id}",
    params(("id" = u64, Path)),
    responses((status = 200, description = "Paid"), (status = 409, description = "Frozen", body = String)),
)]
fn _payout() {}

#[utoipa::path(post, path = "/search", responses((status = 200, description = "Found")))]
fn _search() {}

#[derive(OpenApi)]
#[openapi(paths(_charges, _payout, _search), servers((url = "https://api.example.com/v1/")))]
struct Api;

fn utoipas() -> Value {
    serde_json::to_value(Api::openapi()).unwrap()
}

fn with_paths(paths: Value) -> Value {
    json!({ "openapi": "3.0.3", "info": { "title": "t", "version": "1" }, "paths": paths })
}

/// Whether all that `old` says is in `new`.
fn keeps(new: &Value, old: &Value) -> bool {
    match old {
        Value::Object(old) => old.iter().all(|(name, old)| keeps(&new[name], old)),
        Value::Array(old) => old.iter().enumerate().all(|(index, old)| keeps(&new[index], old)),
        _ => new == old,
    }
}

/// Also checks that nothing is overwritten, and that a second call changes nothing.
fn described(builder: Builder, original: &Value) -> Value {
    let (layer, mut document) = (builder.build().unwrap(), original.clone());
    layer.add_to_openapi(&mut document).unwrap();
    assert!(keeps(&document, original), "{document:#}");
    let mut again = document.clone();
    layer.add_to_openapi(&mut again).unwrap();
    assert_eq!(again, document);
    document
}

fn charge(builder: Builder) -> Value {
    described(builder, &utoipas())["paths"]["/charges"]["post"].take()
}

fn names(object: &Value) -> Vec<&str> {
    let mut names: Vec<_> = object.as_object().unwrap().keys().map(String::as_str).collect();
    names.sort();
    names
}

fn with_routes() -> Builder {
    builder()
        .route("/v1/payouts/{payout}", |route| route.require_key(true))
        .route("/v1/search", |route| route.cover(false))
}

fn fits(value: &Value, schema: &Value) -> bool {
    match (schema["type"].as_str(), value) {
        (Some("object"), Value::Object(members)) => {
            let required = schema["required"].as_array().unwrap();
            required.iter().all(|name| members.contains_key(name.as_str().unwrap()))
                && members.iter().all(|(name, value)| fits(value, &schema["properties"][name]))
        }
        (Some("string"), Value::String(_)) | (Some("integer"), Value::Number(_)) => true,
        _ => false,
    }
}

#[track_caller]
fn assert_describes(document: &Value, path: &str, reply: &Reply) {
    let response = &document["paths"][path]["post"]["responses"][reply.status.as_str()];
    let listed = names(&response["headers"]);
    for name in reply.headers.keys() {
        let is_plain = name == "date" || name.as_str().starts_with("content-");
        assert!(is_plain || listed.iter().any(|listed| name == listed), "{name} in {response:#}");
    }
    if !reply.status.is_success() {
        let schema = &response["content"][reply.header("content-type").unwrap()]["schema"];
        let schema = document.pointer(&schema["$ref"].as_str().unwrap()[1..]).unwrap();
        assert!(fits(&reply.json(), schema), "{reply:?}");
    }
}

#[tokio::test]
async fn a_caller_who_follows_the_document_gets_what_it_describes() {
    for (profile, reused) in
        [(Profile::default(), 409), (Profile::ietf(), 422), (Profile::stripe(), 400)]
    {
        let builder = || {
            (with_routes().profile(profile.clone()).max_request_bytes(10))
                .key_headers([HeaderName::from_static("x-request-key")])
                .documentation_url("/docs")
        };
        let document = described(builder(), &utoipas());
        let parameter = &document["paths"]["/payouts/{id}"]["post"]["parameters"][1];
        assert_eq!(parameter["required"], true);
        let key = parameter["name"].as_str().unwrap();
        let longest = "k".repeat(parameter["schema"]["maxLength"].as_u64().unwrap() as usize);
        let too_long = longest.clone() + "k";

        let app = App::counting(builder().build().unwrap());
        let server = Server::start(&app.router).await;
        for (headers, body, status) in [
            (&[(key, &*longest)][..], "a", 200),
            (&[(key, &*longest)], "a", 200),
            (&[(key, &*longest)], "b", reused),
            (&[(key, &*too_long)], "a", 400),
            (&[(key, "k")], "over the limit", 413),
            (&[], "a", 400),
        ] {
            let reply = server.send(Http1, request("POST /v1/payouts/7", headers, body)).await;
            assert_eq!(reply.status, status);
            assert_describes(&document, "/payouts/{id}", &reply);
        }
        assert_eq!(app.runs(), 1);
    }
}

#[test]
fn utoipa_reads_back_all_that_was_added() {
    for profile in [Profile::default(), Profile::ietf(), Profile::stripe(), Profile::webhook()] {
        let document = described(with_routes().profile(profile), &utoipas());
        let typed: utoipa::openapi::OpenApi = serde_json::from_value(document.clone()).unwrap();
        assert_eq!(serde_json::to_value(typed).unwrap(), document);
    }
}

#[test]
fn only_covered_operations_change() {
    let original = utoipas();
    let changed = |builder| {
        let document = described(builder, &original);
        let operations =
            ["charges/get", "charges/post", "charges/put", "payouts~1{id}/post", "search/post"];
        operations.map(|operation| {
            let pointer = format!("/paths/~1{operation}");
            document.pointer(&pointer).unwrap() != original.pointer(&pointer).unwrap()
        })
    };
    assert_eq!(changed(with_routes()), [false, true, true, true, false]);
    assert_eq!(changed(builder().profile(Profile::ietf())), [false, true, false, true, true]);
    assert_eq!(changed(builder().cover_if(|_| false)), [false, true, true, true, true]);
    let only_get = builder().route("/v1/charges", |route| route.methods([Method::GET]));
    assert_eq!(changed(only_get), [true, false, false, true, true]);
    assert_eq!(described(builder().methods([Method::DELETE]), &original), original);
}

#[test]
fn the_parameter_and_the_responses_follow_the_settings() {
    let plain = charge(builder().check_key("a UUID", |_| true));
    assert!(keeps(
        &plain["parameters"],
        &json!([{ "name": "Idempotency-Key", "required": false }])
    ));
    let description = plain["parameters"][0]["description"].as_str().unwrap();
    assert!(description.contains("a UUID") && description.contains("X-Idempotency-Key"));
    assert_eq!(names(&plain["responses"]), ["200", "400", "409", "410", "412", "413", "503"]);
    assert_eq!(names(&plain["responses"]["200"]["headers"]), ["Idempotent-Replayed"]);
    assert_eq!(
        names(&plain["responses"]["409"]["headers"]),
        ["Idempotency-Record-Id", "Retry-After", "X-Should-Retry"]
    );

    for (builder, code) in [
        (builder().require_key(true), "key_missing"),
        (builder().on_failure(OnFailure::Reject), "original_failed"),
    ] {
        assert!(charge(builder).to_string().contains(code) && !plain.to_string().contains(code));
    }
    let from_body = charge(builder().key_from(|_, _| None));
    assert!(from_body["parameters"].is_null() && from_body["responses"]["409"].is_object());
    assert!(charge(builder().payload(Payload::unread()))["responses"]["413"].is_null());
    assert!(charge(builder().no_replay_marker())["responses"]["200"]["headers"].is_null());
    let renamed = charge(builder().replay_marker(HeaderName::from_static("x-again")));
    assert_eq!(names(&renamed["responses"]["200"]["headers"]), ["X-Again"]);
}

#[test]
fn a_rejection_of_ones_own_is_described_as_it_is_rendered() {
    let operation = charge(builder().render_rejection(|rejection| {
        let response = Response::builder().status(423).header("content-type", "a/b; charset=utf-8");
        response.body(r#"{"busy":true}"#.into()).ok().filter(|_| rejection.status() == 409)
    }));
    let responses = &operation["responses"];
    assert_eq!(responses["423"]["content"], json!({ "a/b": { "example": { "busy": true } } }));
    assert!(responses["409"].is_null());
    assert!(responses["400"]["content"]["application/problem+json"]["schema"].is_object());
}

#[test]
fn the_nearest_server_gives_the_prefix() {
    let variable = json!({ "url": "{scheme}://h/{v}", "variables": { "v": { "default": "v1" } } });
    for (place, server, is_required) in [
        ("", json!({ "url": "/v1" }), true),
        ("", json!({ "url": "https://v1" }), false),
        ("", variable, true),
        ("/paths/~1a", json!({ "url": "//h/v1" }), true),
        ("/paths/~1a/post", json!({ "url": "/v1/" }), true),
    ] {
        let mut document = with_paths(json!({ "/a": { "post": {} } }));
        document["servers"] = json!([{ "url": "/v0" }]);
        document.pointer_mut(place).unwrap()["servers"] = json!([server, { "url": "/v2" }]);
        let document = described(builder().route("/v1/a", |a| a.require_key(true)), &document);
        let required = &document["paths"]["/a"]["post"]["parameters"][0]["required"];
        assert_eq!(required, is_required, "{server}");
    }
}

#[test]
fn a_key_that_is_listed_already_is_not_listed_again() {
    let header = |name| json!([{ "name": name, "in": "header" }]);
    let mut original = with_paths(json!({
        "/own/{id}": { "post": { "parameters": header("IDEMPOTENCY-KEY") } },
        "/other-name": { "post": { "parameters": header("x-idempotency-key") } },
        "/shared": { "parameters": header("Idempotency-Key"), "post": {} },
        "/ref": { "post": { "parameters": [{ "$ref": "#/components/parameters/Key" }] } },
        "/query": { "post": { "parameters": [{ "name": "Idempotency-Key", "in": "query" }] } },
        "x-note": 1,
    }));
    let key = json!({ "$ref": "#/paths/~1own~1%7Bid%7D/post/parameters/0" });
    original["components"] = json!({ "parameters": { "Key": key } });
    let document = described(builder(), &original);
    let counts = ["/own/{id}", "/other-name", "/shared", "/ref", "/query"]
        .map(|path| document["paths"][path]["post"]["parameters"].as_array().map_or(0, Vec::len));
    assert_eq!(counts, [1, 1, 0, 1, 2]);
}

#[test]
fn the_documents_own_responses_and_schemas_still_hold() {
    let error = json!({ "$ref": "#/components/responses/Error" });
    let responses = json!({ "2XX": { "description": "Done" }, "400": error, "4XX": error });
    let mut original = with_paths(json!({ "/a": { "post": { "responses": responses } } }));
    original["components"] = json!({
        "responses": { "Error": { "description": "Ours", "content": { "text/plain": {} } } },
        "schemas": { "IdempotencyRejection": { "type": "string" } },
    });
    let document = described(builder(), &original);
    assert_eq!(document["components"], original["components"]);
    let responses = &document["paths"]["/a"]["post"]["responses"];
    assert_eq!(responses["400"], error);
    assert_eq!(names(&responses["2XX"]["headers"]), ["Idempotent-Replayed"]);
    assert!(responses["409"]["description"].as_str().unwrap().starts_with("Ours"));
    assert_eq!(names(&responses["409"]["content"]), ["application/problem+json", "text/plain"]);
    let content = &responses["503"]["content"];
    assert_eq!(names(content), ["application/problem+json"]);
    assert_eq!(content["application/problem+json"]["schema"]["type"], "object");
}

#[test]
fn a_value_that_is_no_such_document_gets_an_error_and_no_change() {
    let operation =
        |post: Value| with_paths(json!({ "/a": { "post": {} }, "/b": { "post": post } }));
    let refers_to = |target| operation(json!({ "parameters": [{ "$ref": target }] }));
    for (original, cause) in [
        (json!(null), "version 3.x"),
        (json!([1]), "version 3.x"),
        (json!({ "swagger": "2.0", "paths": {} }), "version 3.x"),
        (with_paths(json!([])), "`paths` is not an object"),
        (with_paths(json!({ "/a": 1 })), "the path /a is not an object"),
        (with_paths(json!({ "/a": { "$ref": "a.json" } })), "the path /a is a `$ref`"),
        (operation(json!(1)), "the operation is not an object (in POST /b)"),
        (operation(json!({ "parameters": {} })), "`parameters` is not an array"),
        (operation(json!({ "responses": [] })), "`responses` is not an object"),
        (operation(json!({ "responses": { "409": 1 } })), "`409` is not an object"),
        (operation(json!({ "responses": { "default": 1 } })), "a response is not an object"),
        (refers_to("common.json#/Key"), "\"common.json#/Key\" leads to nothing"),
        (refers_to("#/%é"), "leads to nothing"),
        (refers_to("#/paths/~1b/post/parameters/0"), "in a circle"),
    ] {
        let mut document = original.clone();
        let error = builder().build().unwrap().add_to_openapi(&mut document).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(document, original);
    }
    let no_paths = json!({ "openapi": "3.1.0", "webhooks": { "paid": { "post": {} } } });
    assert_eq!(described(builder(), &no_paths), no_paths);
}
