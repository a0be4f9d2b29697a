//! Reads the URL forms that name several hosts. The `redis` crate reads each host's own.

use redis::{
    ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, io::tcp::TcpSettings,
};

use crate::store::{StoreError, connect::change_to_make};

const SENTINEL_PORT: u16 = 26379;
const DATABASE_HINT: &str = "; a database number ends the path, as in /3";
const TLS_HINT: &str =
    "; remove the ssl or tls parameter, and start with rediss://, which checks the certificate";

#[derive(Debug)]
pub(super) struct Target {
    /// One, or any number of a Cluster's nodes.
    pub(super) places: Vec<Place>,
    pub(super) is_cluster: bool,
}

/// Where a server is to be found.
#[derive(Clone, Debug)]
pub(super) enum Place {
    Server(ConnectionInfo),
    Sentinel { sentinels: Vec<ConnectionInfo>, name: String, primary: RedisConnectionInfo },
}

impl Target {
    /// Of the servers or the sentinels that the URL names.
    pub(super) fn addresses(&self) -> impl Iterator<Item = &ConnectionAddr> {
        let named = self.places.iter().flat_map(|place| match place {
            Place::Server(info) => std::slice::from_ref(info),
            Place::Sentinel { sentinels, .. } => sentinels,
        });
        named.map(ConnectionInfo::addr)
    }
}

/// No error quotes the URL, which may hold a password.
pub(super) fn parse(url: &str) -> Result<Target, StoreError> {
    if let Some(change) = change_to_make(url) {
        return Err(bad(change));
    }
    let (scheme, rest) = url.split_once("://").ok_or_else(|| bad("it must start with redis://"))?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    if !authority.is_empty() && tail.contains('@') {
        return Err(bad("a password's /, ?, # and @ must be percent-encoded"));
    }
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let form = scheme.split_once('+');
    let places = match form {
        Some((scheme, "cluster")) => (hosts.split(','))
            .map(|host| one(&format!("{scheme}://{login}{host}{tail}")).map(Place::Server))
            .collect::<Result<_, _>>()?,
        Some((scheme, "sentinel")) => vec![sentinel(scheme, login, hosts, tail)?],
        _ => vec![Place::Server(one(url)?)],
    };
    check_parameters(form.map_or(scheme, |(_, form)| form), tail)?;
    Ok(Target { places, is_cluster: matches!(form, Some((_, "cluster"))) })
}

/// The `redis` crate ignores a parameter that it does not know.
fn check_parameters(form: &str, tail: &str) -> Result<(), StoreError> {
    let (known, hint): (&[_], _) = match &*form.to_ascii_lowercase() {
        "unix" => (&["protocol", "db", "user", "pass"], ""),
        "sentinel" => (&["protocol", "sentinel_username", "sentinel_password"], DATABASE_HINT),
        _ => (&["protocol"], DATABASE_HINT),
    };
    let query = tail.split('#').next().and_then(|tail| tail.split_once('?')).unwrap_or_default().1;
    let mut names = query.split('&').filter_map(|pair| pair.split('=').next());
    let Some(unknown) = names.find(|name| !name.is_empty() && !known.contains(name)) else {
        return Ok(());
    };
    let is_about_tls = unknown.starts_with("ssl") || unknown.starts_with("tls");
    let hint = if is_about_tls { TLS_HINT } else { hint };
    Err(bad(format!("it takes no parameter but {}{hint}", known.join(", "))))
}

fn sentinel(scheme: &str, login: &str, hosts: &str, tail: &str) -> Result<Place, StoreError> {
    let path = tail.strip_prefix('/').unwrap_or_default();
    let (name, tail) = path.split_at(path.find(['/', '?', '#']).unwrap_or(path.len()));
    if name.is_empty() {
        return Err(bad("the primary's name must follow the sentinels, as in /mymaster"));
    }
    let primary = one(&format!("{scheme}://{login}primary{tail}"))?.redis_settings().clone();

    // In a query, a password's `+` would be read as a space.
    let tail = tail.replace('+', "%2B");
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
    Ok(Place::Sentinel { sentinels, name: name.to_owned(), primary })
}

fn one(url: &str) -> Result<ConnectionInfo, StoreError> {
    let info = url.into_connection_info().map_err(|error| {
        if error.to_string().contains("the feature is not enabled") {
            return StoreError::misconfigured(
                "TLS needs the `redis` feature, or one of the redis crate's own TLS features",
            );
        }
        bad(error)
    })?;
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
        let places = parse("redis+cluster://u:p%2C@a:1,b").unwrap().places;
        let node = |place| if let Place::Server(node) = place { node } else { panic!() };
        let nodes: Vec<_> = places.into_iter().map(node).collect();
        assert_eq!(addresses(&nodes), ["a:1", "b:6379"]);
        assert!(nodes.iter().all(|node| node.redis_settings().password() == Some("p,")));
    }

    #[test]
    fn sentinels_have_a_login_of_their_own() {
        let url = "redis+sentinel://:data@a:1,b/main/3?sentinel_password=w%40t+ch";
        let Place::Sentinel { sentinels, name, primary } = parse(url).unwrap().places.remove(0)
        else {
            panic!()
        };
        assert_eq!(addresses(&sentinels), ["a:1", "b:26379"]);
        assert_eq!((&*name, primary.db(), primary.password()), ("main", 3, Some("data")));
        let login = sentinels[1].redis_settings();
        assert_eq!((login.db(), login.password()), (0, Some("w@t+ch")));
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in [
            "secret",
            "http://:secret@a",
            "redis://u:1#secret@a",
            "redis://:secret@a/db",
            "redis://a?db=3",
            "redis://a?password=secret",
            "redis+sentinel://a/main?sentinel_password=a&secret",
            "redis+cluster://:secret@a,",
            "redis+sentinel://:secret@a",
            "redis+sentinel://:secret@,/main",
        ] {
            let error = parse(url).unwrap_err();
            assert!(!format!("{error} {error:?}").contains("secret"), "{error:?}");
        }
    }
}
