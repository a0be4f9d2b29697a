//! The recipe for an HTML form: a hidden field, and a 303.

use axum::{
    Form, RequestExt,
    extract::Request,
    response::{IntoResponse, Redirect},
};
use http::StatusCode;
use serde::Deserialize;

use crate::support::{Protocol::*, *};

#[derive(Deserialize)]
struct Hidden {
    idempotency_key: String,
}

#[derive(Deserialize)]
struct Order {
    item: String,
}

fn shop(gate: &Gate) -> App {
    let layer = builder()
        .key_from(|_, body| {
            Some(serde_urlencoded::from_bytes::<Hidden>(body).ok()?.idempotency_key)
        })
        .require_key(true)
        .record_if(|status| status == StatusCode::SEE_OTHER)
        .wait_for_in_flight(90 * SECOND);
    let gate = gate.clone();
    App::new(layer.build().unwrap(), move |run, request: Request| {
        let gate = gate.clone();
        async move {
            let Form(order): Form<Order> = request.extract().await.unwrap();
            if order.item.is_empty() {
                return "choose an item".into_response();
            }
            gate.pass().await;
            Redirect::to(&format!("/orders/{run}")).into_response()
        }
    })
}

fn submit(fields: &'static str) -> Request {
    request("POST /orders", &[("content-type", "application/x-www-form-urlencoded")], fields)
}

#[tokio::test]
async fn a_double_click_orders_once() {
    for protocol in PROTOCOLS {
        let (gate, fields) = (Gate::default(), "item=tea&idempotency_key=a");
        let app = shop(&gate);
        let server = Server::start(&app.router).await;
        // A browser drops its first request when it sends the second.
        tokio::select! {
            reply = server.send(protocol, submit(fields)) => panic!("{reply:?}"),
            () = app.until_runs(1) => {}
        }
        let (second, ()) = tokio::join!(server.send(protocol, submit(fields)), async {
            tokio::time::sleep(SECOND / 10).await;
            gate.open();
        });
        assert_eq!(second.is("303  (replay)").header("location"), Some("/orders/1"));
        assert_eq!(app.runs(), 1);
    }
}

#[tokio::test]
async fn a_form_that_is_shown_again_can_be_corrected() {
    let gate = Gate::default();
    gate.open();
    let app = shop(&gate);
    let server = Server::start(&app.router).await;
    for (fields, answer, runs) in [
        ("item=&idempotency_key=a", "200 choose an item", 1),
        ("item=tea&idempotency_key=a", "303 ", 2),
        ("item=tea&idempotency_key=a", "303  (replay)", 2),
        ("item=jam&idempotency_key=a", "409 key_reused", 2),
        ("item=tea", "400 key_missing", 2),
        ("item=tea&idempotency_key=", "400 key_invalid", 2),
        ("item=tea&idempotency_key=b", "303 ", 3),
    ] {
        server.send(Http1, submit(fields)).await.is(answer);
        assert_eq!(app.runs(), runs, "{fields}");
    }
}
