//! Parameters of the URL that the driver does not know, or would ignore.

use std::{fs, process::Command, sync::Arc};

use tower_idempotency::{PostgresStore, store::StoreErrorKind::Misconfigured};
use tracing::instrument::WithSubscriber;

use crate::{harness::*, support::*};

#[tokio::test]
async fn a_security_setting_that_cannot_be_honoured_is_refused() {
    let url = Postgres::shared().database().await;
    for (query, cause) in [
        ("sslpassword=hunter3", "sslkey must not be encrypted"),
        ("channel_binding=require", "channel_binding is not supported"),
        ("require_auth=scram-sha-256", "require_auth is not supported"),
        ("sslcrl=revoked.pem", "sslcrl is not supported"),
        ("sslMode=verify-full", "sslMode is not supported"),
        ("ssl=true", "ssl is not supported"),
        ("sslrootcert=system&sslmode=require", "needs sslmode=verify-full"),
        ("sslrootcert=system", "does not support TLS"),
        ("pgbouncer=hunter3", "true or false"),
    ] {
        let refused = PostgresStore::connect(&format!("{url}?{query}")).await.unwrap_err();
        assert_names_cause(refused, Misconfigured, cause);
    }
}

#[tokio::test]
async fn other_parameters_are_logged_without_their_values() {
    let (url, scratch) = (Postgres::shared().database().await, Scratch::new());
    let log = Arc::new(fs::File::create(scratch.file("log")).unwrap());
    let query =
        "token=hunter3&hunter4&channel_binding=prefer&application_name=a%26b&pgbouncer=true";
    let subscriber = tracing_subscriber::fmt().with_writer(log).finish();
    PostgresStore::connect(&format!("{url}?{query}")).with_subscriber(subscriber).await.unwrap();
    let log = fs::read_to_string(scratch.file("log")).unwrap();
    assert!(log.contains("token") && !log.contains("hunter"), "{log}");
}

#[tokio::test]
async fn a_root_in_the_url_is_checked_against() {
    let files = Scratch::new();
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
    for arguments in [
        "-subj /CN=other -keyout other.key -out other.crt",
        "-subj /CN=root -keyout root.key -out root.crt",
        "-subj /CN=server -keyout server.key -out server.crt -CA root.crt -CAkey root.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let mut openssl = Command::new("openssl");
        openssl.args(new.split(' ')).args(arguments.split(' ')).current_dir(files.path());
        assert!(openssl.output().unwrap().status.success());
    }
    let [root, other, crt, key] =
        ["root.crt", "other.crt", "server.crt", "server.key"].map(|name| files.file(name));
    let settings = ["ssl=on".into(), format!("ssl_cert_file={crt}"), format!("ssl_key_file={key}")];
    let server = Postgres::start(files, &settings);
    let url = |query: &str| format!("{}?{query}", server.url("postgres"));

    for query in ["sslrootcert=system", &format!("sslmode=require&sslrootcert={other}")] {
        let untrusted = PostgresStore::connect(&url(query)).await.unwrap_err().to_string();
        assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    }
    PostgresStore::connect(&url(&format!("sslmode=require&sslrootcert={root}"))).await.unwrap();
    let mut service = Example::command("messages", &["--store", &url("sslrootcert=system")]);
    let service = Example::run(service.env("SSL_CERT_FILE", root));
    assert_eq!(service.send(sms("k", "+15005550006")).await.status, 202);
}

#[tokio::test]
async fn a_plus_in_a_parameter_is_no_space() {
    let server = Postgres::shared();
    execute(&server.database().await, r#"CREATE DATABASE "a+b c""#).await;
    let url = format!("{}?dbname=a+b%20c", server.url("postgres"));
    let app = App::counting(layer(PostgresStore::connect(&url).await.unwrap()));
    app.send(post("k")).await.is("200 run 1");
    app.send(post("k")).await.is("200 run 1 (replay)");
    execute(&server.url("a%2Bb%20c"), "SELECT id FROM idempotency_records").await;
}

#[tokio::test]
async fn a_list_of_hosts_is_refused_as_that() {
    let port = Postgres::shared().port();
    for rest in [
        format!("127.0.0.1:{port},127.0.0.1:{port}/db"),
        format!("127.0.0.1,127.0.0.1:{port}/db?target_session_attrs=read-write"),
        format!("[::1]:{port},127.0.0.1:{port}"),
        format!("/db?host=127.0.0.1,127.0.0.1&port={port},{port}"),
        format!("127.0.0.1:{port}/db?hostaddr=127.0.0.1,127.0.0.1"),
    ] {
        let refused = PostgresStore::connect(&format!("postgres://u:hunter3,x@{rest}")).await;
        assert_names_cause(refused.unwrap_err(), Misconfigured, "several hosts");
    }
    let unencoded = PostgresStore::connect("postgres://u:hunter3@a,b/c@127.0.0.1/db").await;
    assert_names_cause(unencoded.unwrap_err(), Misconfigured, "percent-encoded");
}
