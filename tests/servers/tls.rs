use std::process::Command;

use tower_idempotency::PostgresStore;

use crate::harness::*;

/// Writes `root.crt`, and `server.crt` and `server.key` for 127.0.0.1.
fn certificates() -> Scratch {
    let scratch = Scratch::new();
    let new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1";
    for arguments in [
        "-subj /CN=root -keyout root.key -out root.crt",
        "-subj /CN=server -keyout server.key -out server.crt -CA root.crt -CAkey root.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        let mut openssl = Command::new("openssl");
        openssl.args(new.split(' ')).args(arguments.split(' ')).current_dir(scratch.path());
        assert!(openssl.output().unwrap().status.success());
    }
    scratch
}

async fn replays(service: Example) {
    assert_eq!(service.send(sms("k", "+15005550006")).await.status, 202);
    assert!(service.send(sms("k", "+15005550006")).await.is_replay());
}

#[tokio::test]
async fn redis_checks_the_servers_certificate() {
    let (files, port) = (certificates(), free_port());
    let _server = Redis::start(&format!(
        "tls-port {port}\ntls-auth-clients no\ntls-cert-file {:?}\ntls-key-file {:?}",
        files.file("server.crt"),
        files.file("server.key")
    ));
    let mut service =
        Example::command("messages", &["--store", &format!("rediss://127.0.0.1:{port}")]);
    let untrusted = String::from_utf8(service.output().unwrap().stderr).unwrap();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    replays(Example::run(service.env("SSL_CERT_FILE", files.file("root.crt")))).await;
}

#[tokio::test]
async fn postgres_checks_the_servers_certificate() {
    let files = certificates();
    let root = files.file("root.crt");
    let settings = [
        "ssl=on".into(),
        format!("ssl_cert_file={}", files.file("server.crt")),
        format!("ssl_key_file={}", files.file("server.key")),
    ];
    let server = Postgres::start(files, &settings);
    let url = server.url("postgres") + "?sslmode=verify-full";
    let untrusted = PostgresStore::connect(&url).await.unwrap_err().to_string();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    replays(Example::start("messages", &["--store", &format!("{url}&sslrootcert={root}")])).await;
}
