//! Encrypted responses, results and steps.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{body::Body, extract::Request};
use http::{Response, StatusCode};
use tower_idempotency::{
    Attempt, IdempotencyLayer, IdempotencyLayerBuilder, IdempotencyStore, Keyring, MemoryStore,
    OnFailure, OnMismatch, OnStoreError, Recording, Runner, StepError, Workspace,
    admin::{Admin, Finding},
    store::{Fingerprint, Record, RecordId, RecordInfo, RecordState, StoredResponse, StoredSteps},
};

use crate::support::*;

const OLD: [u8; 32] = [0xa1; 32];
const NEW: [u8; 32] = [0xb2; 32];
const PRIVATE: &str = "private-4242";

fn on<St: IdempotencyStore + Clone>(
    store: &St,
    keyring: Option<Keyring>,
) -> IdempotencyLayerBuilder<St> {
    let builder = IdempotencyLayer::builder(store.clone(), Workspace::single());
    keyring.into_iter().fold(builder, IdempotencyLayerBuilder::encrypt)
}

/// Charges in a step, and then fails for a request with `fail`. Also returns the count of charges.
fn shop<St: IdempotencyStore>(builder: IdempotencyLayerBuilder<St>) -> (App, Arc<AtomicUsize>) {
    let charges = Arc::<AtomicUsize>::default();
    let counted = charges.clone();
    let app = App::new(builder.build().unwrap(), move |_, request: Request| {
        let attempt = request.extensions().get::<Attempt>().unwrap().clone();
        let (fails, counted) = (request.headers().contains_key("fail"), counted.clone());
        async move {
            let charge = async |_| Ok(format!("{PRIVATE} {}", counted.fetch_add(1, SeqCst) + 1));
            let charge = attempt.step("charge", charge).await?;
            if fails { Err(StepError::Failed(StatusCode::BAD_GATEWAY)) } else { Ok(charge) }
        }
    });
    (app, charges)
}

fn failing(key: &str) -> Request {
    request("POST /", &[("idempotency-key", key), ("fail", "")], "payload")
}

async fn record(store: &impl IdempotencyStore, key: &str) -> Record {
    store.lookup(&RecordId::new("", key)).await.unwrap().unwrap()
}

fn buffer(record: &Record) -> Vec<u8> {
    match record.state() {
        RecordState::Finished(response) => response.as_bytes().into(),
        _ => record.steps().unwrap().as_bytes().into(),
    }
}

fn is_clear(record: &Record) -> bool {
    String::from_utf8_lossy(&buffer(record)).contains(PRIVATE)
}

/// A finished or a lapsed record that holds `bytes`.
fn holding(fingerprint: Fingerprint, is_finished: bool, bytes: Vec<u8>) -> Record {
    if is_finished {
        return Record::new(
            fingerprint,
            1,
            RecordState::Finished(StoredResponse::from_bytes(bytes)),
        );
    }
    Record::new(fingerprint, 1, RecordState::Lapsed)
        .with_steps(Some(StoredSteps::from_bytes(bytes)))
}

#[tokio::test]
async fn the_store_holds_nothing_of_a_response_or_a_step() {
    let store = MemoryStore::new();
    let (app, charges) = shop(on(&store, Some(Keyring::new(OLD))));
    app.send(failing("k")).await.is("502 ");
    let lapsed = record(&store, "k").await;
    assert!(!is_clear(&lapsed) && !String::from_utf8_lossy(&buffer(&lapsed)).contains("charge"));
    app.send(post("k")).await.is("200 private-4242 1");
    app.send(post("k")).await.is("200 private-4242 1 (replay)");
    assert!(!is_clear(&record(&store, "k").await) && charges.load(SeqCst) == 1);

    let app = App::new(on(&store, Some(Keyring::new(OLD))).build().unwrap(), async |_, request| {
        let response = Response::builder().header("location", PRIVATE);
        let chunks = [PRIVATE; 1000].map(std::io::Result::Ok);
        match request.uri().path() {
            "/withheld" => response.extension(Recording::Withhold).body(Body::empty()),
            _ => response.body(Body::from_stream(futures_util::stream::iter(chunks))),
        }
        .unwrap()
    });
    for (path, status) in [("/streamed", 200), ("/withheld", 410)] {
        let send = || app.send(request(&format!("POST {path}"), &[("idempotency-key", path)], ""));
        let (first, retry) = (send().await, settled(send).await);
        assert_eq!((retry.status.as_u16(), retry.header("location")), (status, Some(PRIVATE)));
        assert!(
            !is_clear(&record(&store, path).await) && (status == 410 || first.body == retry.body)
        );
    }
    assert_eq!(app.runs(), 2);
}

#[tokio::test]
async fn a_runners_result_is_encrypted_with_a_new_nonce_each_time() {
    let runner = Runner::builder(MemoryStore::new()).encrypt(Keyring::new(OLD)).build().unwrap();
    let run = |result: &'static str| {
        runner.run("", "k", "", async move |_| std::io::Result::Ok(result.to_owned()))
    };
    let mut buffers = Vec::new();
    for _ in 0..2 {
        assert_eq!([run(PRIVATE).await.unwrap(), run("again").await.unwrap()], [PRIVATE; 2]);
        let id = runner.record_id("", "k");
        let record = runner.store().lookup(&id).await.unwrap().unwrap();
        assert!(!is_clear(&record) && runner.store().forget(&id).await.unwrap());
        buffers.push(buffer(&record));
    }
    assert_ne!(buffers[0][6..30], buffers[1][6..30]);
}

#[tokio::test(start_paused = true)]
async fn a_changed_cut_or_moved_record_never_runs() {
    let store = ModelStore::default();
    let builder = on(&store, Some(Keyring::new(OLD))).on_store_error(OnStoreError::RunUnprotected);
    let (app, charges) = shop(builder.on_mismatch(OnMismatch::Replay));
    app.send(post("finished")).await;
    app.send(failing("lapsed")).await;
    let [finished, lapsed] = [record(&store, "finished").await, record(&store, "lapsed").await];
    let fingerprint = *finished.fingerprint();
    let refuses = async |key: &str, record: Record| {
        store.put(RecordId::new("", key), &record);
        app.send(post(key)).await.is("503 store_unavailable");
    };

    for (key, whole) in [("finished", buffer(&finished)), ("lapsed", buffer(&lapsed))] {
        let is_finished = key == "finished";
        for at in 0..whole.len() {
            // The second turns version 2 into version 1.
            for flip in [0x01, 0x03, 0x80] {
                let mut changed = whole.clone();
                changed[at] ^= flip;
                refuses(key, holding(fingerprint, is_finished, changed)).await;
            }
            refuses(key, holding(fingerprint, is_finished, whole[..at].into())).await;
        }
        refuses("another key", holding(fingerprint, is_finished, whole.clone())).await;
        refuses(key, holding(fingerprint, !is_finished, whole)).await;
    }
    refuses("finished", holding(Fingerprint::from_bytes([0; 32]), true, buffer(&finished))).await;
    assert_eq!((app.runs(), charges.load(SeqCst)), (2, 2));

    // It is the record's fingerprint that counts, and not the retry's.
    store.put(RecordId::new("", "finished"), &finished);
    let other = request("POST /other", &[("idempotency-key", "finished")], "");
    app.send(other).await.is("200 private-4242 1 (replay)");
}

#[tokio::test(start_paused = true)]
async fn an_instance_without_the_secret_runs_nothing_and_harms_nothing() {
    let store = ModelStore::default();
    let (writer, charges) = shop(on(&store, Some(Keyring::new(NEW))));
    writer.send(post("finished")).await;
    writer.send(failing("lapsed")).await;
    for keyring in [None, Some(Keyring::new(OLD))] {
        let (stranger, _) = shop(on(&store, keyring));
        for key in ["finished", "lapsed"] {
            stranger.send(post(key)).await.is("503 store_unavailable");
            tokio::time::sleep(SECOND).await;
        }
        assert_eq!(stranger.runs(), 0);
    }
    writer.send(post("lapsed")).await.is("200 private-4242 2");
    assert_eq!(charges.load(SeqCst), 2);
}

#[tokio::test]
async fn a_fleet_turns_encryption_on_rotates_and_turns_it_off_without_an_error() {
    let [old, new] = [OLD, NEW].map(hex::encode);
    let deploys = [
        (None, true),
        (Some(Keyring::read_only(OLD)), true),
        (Some(Keyring::new(OLD)), false),
        (Some(Keyring::new(OLD).also_read(NEW)), false),
        (Some(format!(" {new}, {old}\n").parse().unwrap()), false),
        (Some(format!("clear,{new},{old}").parse().unwrap()), true),
    ];
    for pair in deploys.windows(2) {
        for [(writer, writes_clear), (reader, _)] in [[&pair[0], &pair[1]], [&pair[1], &pair[0]]] {
            let store = MemoryStore::new();
            let [(writer, _), (reader, charges)] =
                [writer, reader].map(|it| shop(on(&store, it.clone())));
            writer.send(post("finished")).await;
            writer.send(failing("lapsed")).await;
            for key in ["finished", "lapsed"] {
                assert_eq!(is_clear(&record(&store, key).await), *writes_clear);
            }
            reader.send(post("finished")).await.is("200 private-4242 1 (replay)");
            reader.send(post("lapsed")).await.is("200 private-4242 2");
            assert_eq!(charges.load(SeqCst), 0);
        }
    }
}

#[tokio::test]
async fn a_full_store_still_gets_its_marker() {
    for (location, is_kept) in [(PRIVATE.to_owned(), true), (PRIVATE.repeat(200), false)] {
        let store = MemoryStore::with_max_bytes(2000);
        let header = location.clone();
        let app = App::new(on(&store, Some(Keyring::new(OLD))).build().unwrap(), move |_, _| {
            std::future::ready(([("location", header.clone())], "x".repeat(3000)))
        });
        assert_eq!(app.send(post("k")).await.status, 200);
        let retry = app.send(post("k")).await;
        assert_eq!(
            retry.is("410 response_not_stored").header("location"),
            is_kept.then_some(&*location)
        );
        assert!(!is_clear(&record(&store, "k").await) && app.runs() == 1);
    }
}

async fn seen(store: &MemoryStore) -> RecordInfo {
    store.inspect(&RecordId::new("", "k")).await.unwrap().unwrap()
}

fn admin(store: &MemoryStore, keyring: Option<Keyring>) -> Admin<MemoryStore> {
    keyring.into_iter().fold(Admin::new(store.clone()), Admin::encrypt)
}

fn by_hand() -> Finding {
    Finding::response(Response::new(PRIVATE))
}

#[tokio::test]
async fn an_operator_needs_the_records_secret() {
    let store = MemoryStore::new();
    let (app, _) = shop(on(&store, Some(Keyring::new(OLD))));
    app.send(failing("k")).await;
    let seen = seen(&store).await;
    for keyring in [None, Some(Keyring::new(NEW)), Some(Keyring::read_only(NEW))] {
        let admin = admin(&store, keyring);
        assert!(admin.read(&seen).unwrap_err().to_string().contains("not in the keyring"));
        assert!(admin.resolve(&seen, by_hand()).await.unwrap_err().to_string().contains("keyring"));
    }
    let shown = format!("{:?}", admin(&store, Some(Keyring::new(OLD))).read(&seen).unwrap());
    assert!(shown.contains("charge") && !shown.contains(PRIVATE), "{shown}");
    app.send(post("k")).await.is("200 private-4242 1");
}

#[tokio::test]
async fn an_operator_who_is_a_deploy_ahead_or_behind_writes_what_the_service_reads() {
    let (old, step) = (|| Some(Keyring::new(OLD)), || Finding::step_value("sms", PRIVATE));
    for (service, operator, finding, answer) in [
        (old(), Keyring::new(NEW).also_read(OLD), step(), "200 private-4242"),
        (old(), Keyring::read_only(OLD), step(), "200 private-4242"),
        (None, Keyring::new(OLD), step(), "200 private-4242"),
        (old(), Keyring::new(NEW).also_read(OLD), by_hand(), "200 private-4242 (replay)"),
        (old(), Keyring::read_only(OLD), by_hand(), "200 private-4242 (replay)"),
    ] {
        let (store, is_off) = (MemoryStore::new(), service.is_none());
        let app = App::new(on(&store, service).build().unwrap(), async |_, request: Request| {
            let attempt = request.extensions().get::<Attempt>().unwrap().clone();
            attempt.step_once("sms", async || Err::<String, _>(StatusCode::BAD_GATEWAY)).await
        });
        app.send(post("k")).await.is("502 ");
        admin(&store, Some(operator)).resolve(&seen(&store).await, finding).await.unwrap();
        assert_eq!(is_clear(&record(&store, "k").await), is_off);
        app.send(post("k")).await.is(answer);
    }
}

#[tokio::test]
async fn a_response_under_the_wrong_secret_is_replaced_without_a_run() {
    let store = MemoryStore::new();
    let layer = on(&store, Some(Keyring::new(OLD))).on_failure(OnFailure::Lapse);
    let app = App::new(layer.build().unwrap(), async |_, _| StatusCode::BAD_GATEWAY);
    app.send(post("k")).await;
    admin(&store, Some(Keyring::new(NEW))).resolve(&seen(&store).await, by_hand()).await.unwrap();
    app.send(post("k")).await.is("503 store_unavailable");

    let seen = seen(&store).await;
    assert!(admin(&store, None).replace(&seen, by_hand()).await.is_err());
    admin(&store, Some(Keyring::new(OLD))).replace(&seen, by_hand()).await.unwrap();
    app.send(post("k")).await.is("200 private-4242 (replay)");
    assert!(!is_clear(&record(&store, "k").await) && app.runs() == 1);
}

#[test]
fn no_secret_reaches_debug_or_an_error() {
    let (keyring, store) = (|| Keyring::new(OLD).also_read(NEW), MemoryStore::new());
    let runner = || Runner::builder(store.clone()).encrypt(keyring());
    let mut shown = vec![
        format!("{:?} {:x?}", keyring(), keyring()),
        format!("{:?} {:?}", on(&store, Some(keyring())), on(&store, Some(keyring())).build()),
        format!("{:?} {:?}", runner(), runner().build()),
        format!("{:?}", Admin::new(store.clone()).encrypt(keyring())),
    ];
    let old = hex::encode(OLD);
    for (text, cause) in [
        (String::new(), "item 1"),
        ("clear".into(), "must follow"),
        (old[..62].into(), "item 1"),
        (format!("{old},{old}a1"), "item 2"),
        (format!("{old},clear"), "item 2"),
    ] {
        let error = text.parse::<Keyring>().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        shown.push(format!("{error} {error:?}"));
    }
    for trace in ["a1a1", "b2b2", "161, 161", "178, 178", "a1, a1"] {
        assert!(!shown.concat().contains(trace), "{shown:?}");
    }
}

/// Made with libsodium from `docs/format.md`, apart from this code. If these stop opening, so do the
/// records of a running service.
#[tokio::test]
async fn the_samples_open() {
    const START: &str = "0280b7b94ea56465666768696a6b6c6d6e6f707172737475767778797a7b";
    const RESULT: &str = "7d73f978ff2e80a0f555fe5acf1fc9ebdf1c4a70767734928cbbd9e557a60284";
    const STEPS: &str = "7d72ffd3974ffbe5e232a90da56ccea428ba653828439a58c3d6ecd753968f8f083971";
    const FINGERPRINT: &str = "4d7b3ef7300acf70c892d8327db8272f265b193ec82da0c0f37a025f38b21f91";

    for (sample, is_finished, expected) in [(RESULT, true, "receipt"), (STEPS, false, "42 7")] {
        let keyring = Keyring::new(std::array::from_fn(|index| index as u8));
        let runner = Runner::builder(ModelStore::default()).encrypt(keyring).build().unwrap();
        let fingerprint = Fingerprint::from_bytes(hex::FromHex::from_hex(FINGERPRINT).unwrap());
        let bytes = hex::decode(format!("{START}{sample}")).unwrap();
        runner
            .store()
            .put(runner.record_id("acme", "order-1"), &holding(fingerprint, is_finished, bytes));
        let result = runner.run("acme", "order-1", "payload", async |attempt| {
            let charge: u32 = attempt.step("charge", async |_| Err("it ran")).await?;
            let sms: u32 = attempt.step_once("sms", async || Err("it ran")).await?;
            Ok::<_, StepError<_>>(format!("{charge} {sms}"))
        });
        assert_eq!(result.await.unwrap(), expected);
    }
}
