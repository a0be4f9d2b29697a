use std::fs;

use tower_idempotency::PostgresStore;

use crate::harness::*;

async fn replays(service: Example) {
    assert_eq!(service.send(sms("k", "+15005550006")).await.status, 202);
    assert!(service.send(sms("k", "+15005550006")).await.is_replay());
}

#[tokio::test]
async fn redis_checks_the_servers_certificate() {
    let (files, port) = (certificates("IP:127.0.0.1"), free_port());
    let _server = Redis::with_tls(&files, port, "");
    let mut service =
        Example::command("messages", &["--store", &format!("rediss://127.0.0.1:{port}")]);
    let untrusted = String::from_utf8(service.output().unwrap().stderr).unwrap();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    replays(Example::run(service.env("SSL_CERT_FILE", files.file("root.crt")))).await;
}

#[tokio::test]
async fn postgres_checks_the_servers_certificate() {
    let files = certificates("IP:127.0.0.1");
    let root = files.file("root.crt");
    let server = Postgres::with_tls(files);
    let url = server.url("postgres") + "?sslmode=verify-full";
    let untrusted = PostgresStore::connect(&url).await.unwrap_err().to_string();
    assert!(untrusted.contains("UnknownIssuer"), "{untrusted}");
    replays(Example::start("messages", &["--store", &format!("{url}&sslrootcert={root}")])).await;
}

#[tokio::test]
async fn postgres_warns_of_a_check_that_is_weaker_than_it_looks() {
    let (files, other) = (certificates("DNS:localhost"), certificates("DNS:localhost"));
    let (root, other_root) = (files.file("root.crt"), other.file("root.crt"));
    let server = Postgres::with_tls(files);
    let start = |host, query: &str, variable: Option<(&str, &str)>| {
        let url = format!("{}?{query}", server.url("postgres").replace("127.0.0.1", host));
        let mut service = Example::command("messages", &["--store", &url]);
        // The server's root stands for a public one.
        Example::run(service.env("SSL_CERT_FILE", &root).envs(variable)).process.output()
    };

    let (any_host, unchecked) = ("a certificate for any host", "the server is not authenticated");
    for (query, variable, warning) in [
        (format!("sslmode=verify-ca&sslrootcert={other_root}"), None, any_host),
        (format!("sslmode=require&sslrootcert={other_root}"), None, any_host),
        (format!("sslrootcert={other_root}"), None, any_host),
        ("sslmode=verify-ca".into(), None, any_host),
        ("sslmode=require".into(), Some(("PGSSLROOTCERT", &*other_root)), unchecked),
        ("sslmode=require".into(), Some(("PGCHANNELBINDING", "require")), unchecked),
    ] {
        let log = start("127.0.0.1", &query, variable);
        assert!(log.contains(warning) && log.contains("sslmode=verify-full"), "{query}: {log}");
    }
    let log = start("localhost", &format!("sslmode=verify-full&sslrootcert={root}"), None);
    assert!(!log.contains("WARN"), "{log}");
}

#[tokio::test]
async fn a_cluster_node_that_is_named_by_address_may_have_the_certificate_of_the_urls_host() {
    let (files, port) = (certificates("DNS:localhost"), free_port());
    let root = files.file("root.crt");
    let config = format!(
        "bind 127.0.0.1 127.0.0.2\ncluster-enabled yes\ncluster-port {}\n\
         cluster-announce-ip 127.0.0.2\ntls-cluster yes\ntls-ca-cert-file {root:?}",
        free_port()
    );
    let node = Redis::with_tls(&files, port, &config);
    node.ask::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    node.until("CLUSTER INFO", "cluster_state:ok").await;
    let service = |host| {
        let mut service =
            Example::command("messages", &["--store", &format!("rediss://{host}:{port}")]);
        service.env("SSL_CERT_FILE", &root);
        service
    };

    let running = Example::run(&mut service("localhost"));
    node.until("CLIENT LIST", &format!("laddr=127.0.0.2:{port}")).await;
    replays(running).await;

    // Neither a URL with no name, nor a node with a trusted certificate for another host, passes.
    let refuses = |host| {
        let error = String::from_utf8(service(host).output().unwrap().stderr).unwrap();
        assert!(error.contains("not valid for name") && !error.contains("permissions"), "{error}");
    };
    refuses("127.0.0.1");
    let (other_files, other_port) = (certificates("DNS:other.test"), free_port());
    let _other = Redis::with_tls(&other_files, other_port, "bind 127.0.0.1 127.0.0.2");
    let roots = [&root, &other_files.file("root.crt")].map(|file| fs::read(file).unwrap());
    fs::write(&root, roots.concat()).unwrap();
    node.ask::<()>(&format!("CONFIG SET cluster-announce-tls-port {other_port}"));
    refuses("localhost");
}
