//! URLs, TLS and hosted services.

mod hosted_limits;
mod hosted_urls;
mod tls;
mod urls;
