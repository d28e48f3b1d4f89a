//! Who may call what.
//!
//! A browser on the node's machine connects from loopback on behalf of any page that it shows. Such a page gives
//! itself away by its `Origin`, or by its `Host` if it has pointed its own name at loopback.

use super::{Origins, RpcConfig};
use hyper::{HeaderMap, header, http::uri::Authority};
use std::net::IpAddr;

/// A proxy connects from loopback too, and adds one of these.
const PROXY_HEADERS: [&str; 4] = ["forwarded", "x-forwarded-for", "x-real-ip", "via"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Public,
    /// Also the methods that handle keys.
    Operator,
}

fn is_local_host(host: &str) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host();
    name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

fn is_local_origin(origin: &str) -> bool {
    origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://")).is_some_and(is_local_host)
}

/// `external` says whether the server listens beyond loopback, where it may be known under any name.
pub(super) fn judge(
    config: &RpcConfig,
    external: bool,
    peer: IpAddr,
    headers: &HeaderMap,
) -> Result<Access, &'static str> {
    let values = |name| headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or_default());
    let local_host = headers.contains_key(header::HOST) && values(header::HOST).all(is_local_host);
    let mut foreign_origins = values(header::ORIGIN).filter(|origin| !is_local_origin(origin)).peekable();
    let local_page = foreign_origins.peek().is_none();
    if let Origins::Only(allowed) = &config.origins {
        if !foreign_origins.all(|origin| allowed.iter().any(|it| it.eq_ignore_ascii_case(origin))) {
            return Err("this Origin is not allowed; see --rpc-cors");
        }
        if !local_host && !external {
            return Err("this Host is not allowed; use localhost, or see --rpc-cors");
        }
    }
    let direct =
        peer.to_canonical().is_loopback() && !PROXY_HEADERS.iter().any(|it| headers.contains_key(*it));
    Ok(if config.key_methods && direct && local_host && local_page {
        Access::Operator
    } else {
        Access::Public
    })
}

#[cfg(test)]
mod tests {
    use super::{Access::*, *};

    const HOME: (&str, &str) = ("host", "127.0.0.1:9944");

    fn access(origins: &str, peer: &str, headers: &[(&'static str, &str)]) -> Option<Access> {
        let config = RpcConfig { origins: origins.parse().unwrap(), ..RpcConfig::default() };
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        judge(&config, false, peer.parse().unwrap(), &headers.collect()).ok()
    }

    #[test]
    fn only_a_direct_local_client_is_the_operator() {
        for peer in ["127.0.0.1", "::1", "::ffff:127.0.0.1"] {
            assert_eq!(access("all", peer, &[HOME]), Some(Operator));
        }
        let local_page = [("host", "[::1]:9944"), ("origin", "http://localhost:3000")];
        assert_eq!(access("all", "::1", &local_page), Some(Operator));
        assert_eq!(access("all", "192.0.2.1", &[HOME]), Some(Public));
        for foreign in [
            ("origin", "null"),
            ("origin", "https://example.org"),
            ("origin", "http://localhost.example.org"),
            ("host", "127.0.0.1.example.org"),
            ("x-forwarded-for", "192.0.2.1"),
        ] {
            assert_eq!(access("all", "127.0.0.1", &[HOME, foreign]), Some(Public), "{foreign:?}");
        }
    }

    #[test]
    fn unlisted_pages_and_rebound_names_are_refused() {
        let with = |header| access("https://example.org/", "127.0.0.1", &[HOME, header]);
        assert_eq!(with(("origin", "https://example.org")), Some(Public));
        assert_eq!(with(("origin", "https://example.org.example.net")), None);
        assert_eq!(with(("host", "example.org:9944")), None);
    }
}
