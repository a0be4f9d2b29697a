//! The connection strings that hosted services hand out, with a server on loopback for the host.

use std::fs;

use tower_idempotency::{
    BoxStore, PostgresStore, RedisStore, store::StoreErrorKind::Misconfigured,
};

use crate::harness::*;

const AS_POSTGRES_URL: Result<(), &str> =
    Err("postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=verify-full");

/// Each with the words of its error, if it is refused.
#[rustfmt::skip]
const FORMS: &[(&str, Result<(), &str>)] = &[
    // Neon
    ("postgresql://app:hunter2@{pg}/postgres?sslmode=require", Ok(())),
    ("postgresql://app:hunter2@{pg}/postgres?sslmode=require&channel_binding=require", Err("remove it and set sslmode=verify-full")),
    ("postgresql://app:hunter2@{pg}/postgres?sslmode=verify-full", Ok(())),
    ("postgresql://{pg}/postgres?user=app&password=hunter2&sslmode=require&channelBinding=require", Err("remove it and set sslmode=verify-full")),
    ("postgresql://app:hunter2@{pg}/postgres?sslmode=verify-full&sslnegotiation=direct", Err("remove it")),
    ("psql 'postgresql://app:hunter2@{pg}/postgres?sslmode=require'", Err("only the URL")),
    // Supabase
    ("postgres://app.project:hunter2@{pg}/postgres", Ok(())),
    ("postgres://app.project:hunter2@{pg}/postgres?pgbouncer=true&connection_limit=1", Ok(())),
    // RDS, the second with an IAM token for a password
    ("postgres://app:hunter2@{pg}/postgres?sslmode=verify-full&sslrootcert={root}", Ok(())),
    ("postgres://app:127.0.0.1:1/?Action=connect&X-Amz-Signature=hunter2@{pg}/postgres", Err("percent-encoded")),
    ("host=127.0.0.1 dbname=postgres user=app password=hunter2 sslmode=verify-full", AS_POSTGRES_URL),
    // Cloud SQL
    ("postgres://app:hunter2@/postgres?host={socket}&port={socket_port}", Ok(())),
    ("postgres://app:hunter2@:{socket_port}/postgres?host={socket}", Ok(())),
    ("postgres://app:hunter2@/postgres?unix_sock={socket}/.s.PGSQL.{socket_port}", Err("?host=DIRECTORY")),
    ("postgresql+pg8000://app:hunter2@{pg}/postgres", Err("remove the + and the driver's name")),
    ("jdbc:postgresql:///db?cloudSqlInstance=p:r:i&user=app&password=hunter2", Err("?host=/cloudsql/INSTANCE")),
    // Azure
    ("postgres://app@server:hunter2@{pg}/postgres?sslmode=require", Ok(())),
    ("postgres://app:hunter2@{pg}/postgres?ssl=true", Err("remove it and set sslmode=verify-full")),
    ("jdbc:postgresql://{pg}/postgres?user=app&password=hunter2&sslmode=require", Err("remove jdbc:")),
    ("postgresql://{pg}/postgres?user=app&password=hunter2&sslmode=require", Ok(())),
    ("Server=127.0.0.1;Database=postgres;User Id=app;Password=hunter2;Ssl Mode=Require;", AS_POSTGRES_URL),
    ("{redis},password=hunter2=,ssl=True,abortConnect=False", Err("rediss://:PASSWORD@HOST:PORT")),
    ("rediss://:hunter/2=@{redis}/0", Err("percent-encoded")),
    ("rediss://:hunter2@{redis}/0", Ok(())),
    // Heroku
    ("postgres://app:hunter2@{pg}/postgres", Ok(())),
    ("postgres://app:hunter2@{pg}/postgres?sslmode=no-verify", Err("sslmode=require")),
    ("rediss://:hunter2@{redis}?ssl_cert_reqs=none", Err("remove the ssl or tls parameter")),
    // Upstash
    ("rediss://default:hunter2@{redis}", Ok(())),
    ("rediss://default:hunter2@{redis}?ssl_cert_reqs=required", Err("remove the ssl or tls parameter")),
    ("redis-cli --tls -u redis://default:hunter2@{redis}", Err("rediss:// in place of --tls")),
    ("https://{redis}?_token=hunter2", Err("not an HTTP endpoint")),
    // ElastiCache
    ("{redis}", Err("rediss://HOST:PORT")),
    ("valkeys://default:hunter2@{redis}", Ok(())),
];

#[tokio::test]
async fn each_form_is_accepted_or_refused_with_the_change_to_make() {
    let (files, redis_port) = (certificates("IP:127.0.0.1"), free_port());
    let root = files.file("root.crt");
    let _redis = Redis::with_tls(&files, redis_port, "requirepass hunter2");
    let postgres = Postgres::with_tls(files);
    for role in ["app.project", "app@server"] {
        let create = format!(r#"CREATE ROLE "{role}" LOGIN SUPERUSER PASSWORD 'hunter2'"#);
        execute(&postgres.url("postgres"), &create).await;
    }
    let scratch = Scratch::new();
    let socket = scratch.file("project:region:instance");
    fs::create_dir(&socket).unwrap();
    let local = Postgres::start(scratch, &[format!("unix_socket_directories={socket}")]);

    let mut wrong = Vec::new();
    for (form, expected) in FORMS {
        let url = (form.replace("{pg}", &format!("127.0.0.1:{}", postgres.port())))
            .replace("{redis}", &format!("127.0.0.1:{redis_port}"))
            .replace("{root}", &root)
            .replace("{socket}", &socket)
            .replace("{socket_port}", &local.port().to_string());
        let mut service = Example::command("messages", &["--store", &url]);
        service.env("SSL_CERT_FILE", &root);
        let log = match expected {
            Ok(()) => Example::run(&mut service).process.output(),
            Err(change) => {
                let error = BoxStore::connect(&url).await.unwrap_err();
                if error.kind() != Misconfigured || !error.to_string().contains(change) {
                    wrong.push(format!("{form}: {error}"));
                }
                format!("{error:?} {:?}", service.output().unwrap())
            }
        };
        assert!(!log.contains("hunter"), "{form}: {log}");
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn each_store_gives_the_change_too() {
    let refused = PostgresStore::connect("jdbc:postgresql:db?password=hunter2").await;
    assert_names_cause(refused.unwrap_err(), Misconfigured, "remove jdbc:");
    let refused = RedisStore::connect("cache:6380,password=hunter2,ssl=True").await;
    assert_names_cause(refused.unwrap_err(), Misconfigured, "rediss://:PASSWORD@HOST:PORT");
}
