//! Reads a connection URL. No error or log line quotes a value, which may be a secret.

use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::{ParseError, Url};

use super::failure::classify;
use crate::store::{StoreError, connect::change_to_make};

const INVALID: &str = "the PostgreSQL URL is invalid";
const NOT_ENCODED: &str = "a password's /, ? and # must be percent-encoded";
const SEVERAL_HOSTS: &str =
    "several hosts are not supported; name one that always leads to the primary";

/// The parameters that sqlx reads, besides `options[…]` and the roots. It logs any other's value.
const KNOWN: &[&str] = &[
    "application_name",
    "dbname",
    "host",
    "hostaddr",
    "options",
    "password",
    "port",
    "ssl-cert",
    "ssl-key",
    "sslcert",
    "sslkey",
    "statement-cache-capacity",
    "user",
];

/// How the names of security settings start, in libpq and in other drivers.
const SECURITY: &[&str] =
    &["channel", "gss", "krb", "oauth", "passfile", "require", "scram", "service", "ssl", "tls"];

pub(super) struct Parsed {
    pub(super) options: PgConnectOptions,
    /// Whether the URL has `pgbouncer=true`.
    pub(super) names_pooler: bool,
}

pub(super) fn parse(text: &str) -> Result<Parsed, StoreError> {
    check_shape(text)?;
    let mut url = read(text)?;
    // The `url` crate reads a `+` as a form's space. libpq does not.
    url.set_query(url.query().map(|query| query.replace('+', "%2B")).as_deref());
    let parameters: Vec<_> = url.query_pairs().into_owned().collect();
    url.set_query(None);

    let (mut names_pooler, mut has_mode, mut root) = (false, false, None);
    for (name, value) in parameters {
        match &*name {
            "pgbouncer" => {
                names_pooler =
                    value.parse().map_err(|_| invalid("pgbouncer must be true or false"))?;
            }
            // A socket's directory may have a comma in its name.
            "host" | "hostaddr" | "port" if value.contains(',') && !value.starts_with('/') => {
                return Err(invalid(SEVERAL_HOSTS));
            }
            "sslrootcert" | "ssl-root-cert" | "ssl-ca" => root = Some(value),
            "sslmode" | "ssl-mode" if value == "no-verify" => {
                return Err(invalid("to encrypt without checking the server, set sslmode=require"));
            }
            "sslmode" | "ssl-mode" => {
                has_mode = true;
                url.query_pairs_mut().append_pair(&name, &value);
            }
            name if KNOWN.contains(&name) || name.starts_with("options[") => {
                url.query_pairs_mut().append_pair(name, &value);
            }
            name => leave_out(name, &value)?,
        }
    }
    let options = PgConnectOptions::from_url(&url);
    let mut options = options.map_err(|error| classify(error).context(INVALID))?;
    if let Some(root) = root.filter(|root| !root.is_empty()) {
        options = trust(options, &root, has_mode)?;
    }
    Ok(Parsed { options, names_pooler })
}

fn check_shape(url: &str) -> Result<(), StoreError> {
    let rest = url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"));
    match rest.map(|rest| rest.split_once(['/', '?', '#'])) {
        None => Err(invalid(change_to_make(url).unwrap_or("it must start with postgres://"))),
        Some(Some((host, tail)))
            if host.contains(':') && !host.contains('@') && has_login(tail) =>
        {
            Err(invalid(NOT_ENCODED))
        }
        Some(_) => Ok(()),
    }
}

fn read(text: &str) -> Result<Url, StoreError> {
    let rest = split_at_host(text).1;
    let (hosts, tail) = rest.split_once(['/', '?', '#']).unwrap_or((rest, ""));
    if hosts.contains(',') && !hosts.starts_with('%') {
        return Err(invalid(if has_login(tail) { NOT_ENCODED } else { SEVERAL_HOSTS }));
    }
    match Url::parse(text) {
        Err(ParseError::EmptyHost) => with_host_parameter(text).ok_or_else(|| {
            invalid("it has no host; put one after the @, or name a socket with ?host=DIRECTORY")
        }),
        Err(ParseError::InvalidPort) if rest.contains('@') => Err(invalid(NOT_ENCODED)),
        url => url.map_err(invalid),
    }
}

/// libpq takes a login without a host, and the `url` crate does not. The parameter overrides the
/// host that is put in here.
fn with_host_parameter(text: &str) -> Option<Url> {
    let (start, rest) = split_at_host(text);
    let url = Url::parse(&format!("{start}localhost{rest}")).ok()?;
    let names_host = url.query_pairs().any(|(name, value)| name == "host" && !value.is_empty());
    names_host.then_some(url)
}

fn split_at_host(url: &str) -> (&str, &str) {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
    let host = scheme.len() + "://".len() + authority.rfind('@').map_or(0, |at| at + 1);
    url.split_at_checked(host).unwrap_or_default()
}

/// Whether an `@` comes before any parameter's value, where only a login's end can put it.
fn has_login(tail: &str) -> bool {
    tail.split('=').next().is_some_and(|start| start.contains('@'))
}

/// sqlx takes `system` for a file's name, and uses a root only in the two modes that verify.
fn trust(
    options: PgConnectOptions,
    root: &str,
    has_mode: bool,
) -> Result<PgConnectOptions, StoreError> {
    use PgSslMode::{Disable, VerifyCa, VerifyFull};
    let mode = options.get_ssl_mode();
    if root != "system" {
        let mode = if matches!(mode, Disable | VerifyFull) { mode } else { VerifyCa };
        return Ok(options.ssl_mode(mode).ssl_root_cert(root));
    }
    // Anyone can get a certificate from a public root, so only the host's name proves anything.
    if has_mode && !matches!(mode, VerifyFull) {
        return Err(invalid("sslrootcert=system needs sslmode=verify-full"));
    }
    // The system's roots are always trusted. The empty list overrides `PGSSLROOTCERT`.
    Ok(options.ssl_mode(VerifyFull).ssl_root_cert_from_pem(Vec::new()))
}

/// Decides on a parameter that sqlx does not know.
fn leave_out(name: &str, value: &str) -> Result<(), StoreError> {
    let lowercase = name.to_ascii_lowercase();
    match (name, value) {
        // These ask for nothing but what sqlx does.
        ("channel_binding" | "gssencmode", "disable" | "prefer")
        | ("requiressl" | "sslcompression", "0")
        | ("ssl", "false")
        | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
        | ("sslcertmode", "allow")
        | ("sslnegotiation", "postgres")
        | ("sslsni", "1") => {}
        ("sslpassword", _) => {
            return Err(invalid("sslpassword is not supported, so sslkey must not be encrypted"));
        }
        // This may be the rest of a password, after an `&` that was not encoded.
        (_, "") => tracing::warn!("ignoring a parameter of the PostgreSQL URL that has no value"),
        _ if SECURITY.iter().any(|start| lowercase.starts_with(start)) => {
            return Err(invalid(format!(
                "the security setting {name} is not supported; remove it and set \
                 sslmode=verify-full, which authenticates the server by its certificate"
            )));
        }
        _ => tracing::warn!(name, "ignoring an unknown parameter of the PostgreSQL URL"),
    }
    Ok(())
}

fn invalid(problem: impl Into<crate::BoxError>) -> StoreError {
    StoreError::misconfigured(problem).context(INVALID)
}
