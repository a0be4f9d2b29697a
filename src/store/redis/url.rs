//! Reads the URL forms that name several hosts. The `redis` crate reads each host's own.

use redis::{ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, io::tcp::TcpSettings};

use crate::store::StoreError;

const SENTINEL_PORT: u16 = 26379;

/// Where the primary is to be found.
#[derive(Clone, Debug)]
pub(super) enum Target {
    Server(ConnectionInfo),
    Cluster(Vec<ConnectionInfo>),
    Sentinel { sentinels: Vec<ConnectionInfo>, name: String, primary: RedisConnectionInfo },
}

/// No error quotes the URL, which may hold a password.
pub(super) fn parse(url: &str) -> Result<Target, StoreError> {
    let (scheme, rest) = url.split_once("://").ok_or_else(|| bad("it must start with redis://"))?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if !authority.is_empty() && tail.contains('@') {
        return Err(bad("a password's /, ?, # and @ must be percent-encoded"));
    }
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    match scheme.split_once('+') {
        Some((scheme, "cluster")) => {
            let nodes =
                hosts.split(',').map(|host| one(&format!("{scheme}://{login}{host}{tail}")));
            Ok(Target::Cluster(nodes.collect::<Result<_, _>>()?))
        }
        Some((scheme, "sentinel")) => sentinel(scheme, login, hosts, tail),
        _ => one(url).map(Target::Server),
    }
}

fn sentinel(scheme: &str, login: &str, hosts: &str, tail: &str) -> Result<Target, StoreError> {
    let path = tail.strip_prefix('/').unwrap_or_default();
    let (name, tail) = path.split_at(path.find(['/', '?', '#']).unwrap_or(path.len()));
    if name.is_empty() {
        return Err(bad("the primary's name must follow the sentinels, as in /mymaster"));
    }
    let primary = one(&format!("{scheme}://{login}primary{tail}"))?.redis_settings().clone();

    let sentinels = hosts.split(',').map(|host| {
        let mut url = redis::parse_redis_url(&format!("{scheme}://{host}{tail}"))
            .ok_or_else(|| bad("a sentinel's address does not parse"))?;
        if url.port().is_none() {
            url.set_port(Some(SENTINEL_PORT)).map_err(|()| bad("a sentinel has no host"))?;
        }
        let login =
            url.query_pairs().fold(RedisConnectionInfo::default(), |login, (name, value)| {
                match &*name {
                    "sentinel_username" => login.set_username(value),
                    "sentinel_password" => login.set_password(value),
                    _ => login,
                }
            });
        Ok(one(url.as_str())?.set_redis_settings(login))
    });
    let sentinels = sentinels.collect::<Result<_, _>>()?;
    Ok(Target::Sentinel { sentinels, name: name.to_owned(), primary })
}

fn one(url: &str) -> Result<ConnectionInfo, StoreError> {
    let info = url.into_connection_info().map_err(bad)?;
    Ok(info.set_tcp_settings(TcpSettings::default().set_nodelay(true)))
}

fn bad(problem: impl std::fmt::Display) -> StoreError {
    StoreError::misconfigured(format!("the Redis URL is invalid: {problem}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(nodes: &[ConnectionInfo]) -> Vec<String> {
        nodes.iter().map(|node| node.addr().to_string()).collect()
    }

    #[test]
    fn every_cluster_node_gets_the_login() {
        let Ok(Target::Cluster(nodes)) = parse("rediss+cluster://u:p%2C@a:1,b") else { panic!() };
        assert_eq!(addresses(&nodes), ["a:1", "b:6379"]);
        assert!(nodes.iter().all(|node| node.redis_settings().password() == Some("p,")));
    }

    #[test]
    fn sentinels_have_a_login_of_their_own() {
        let url = "redis+sentinel://:data@a:1,b/main/3?sentinel_password=w%40tch";
        let Ok(Target::Sentinel { sentinels, name, primary }) = parse(url) else { panic!() };
        assert_eq!(addresses(&sentinels), ["a:1", "b:26379"]);
        assert_eq!((&*name, primary.db(), primary.password()), ("main", 3, Some("data")));
        let login = sentinels[1].redis_settings();
        assert_eq!((login.db(), login.password()), (0, Some("w@tch")));
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in [
            "secret",
            "http://:secret@a",
            "redis://u:1#secret@a",
            "redis://:secret@a/db",
            "redis+cluster://:secret@a,",
            "redis+sentinel://:secret@a",
            "redis+sentinel://:secret@,/main",
        ] {
            let error = parse(url).unwrap_err();
            assert!(!format!("{error} {error:?}").contains("secret"), "{error:?}");
        }
    }
}
