//! Reads a database's URL, with those of libpq's parameters that the driver lacks.

use std::{net::IpAddr, path::PathBuf, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};

use super::tls::Tls;
use crate::{Result, StoreError};

pub(super) const APPLICATION: &str = "waymark";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How to reach a database.
pub(super) struct Address {
    /// There is at least one.
    pub(super) servers: Vec<Server>,
    pub(super) tls: Option<Tls>,
}

/// One of the hosts of a URL.
pub(super) struct Server {
    /// For messages. It has no password.
    pub(super) name: String,
    pub(super) config: Config,
    /// How long connecting may take, logging in included.
    pub(super) patience: Duration,
}

impl Address {
    pub(super) fn parse(url: &str) -> Result<Self> {
        let mut tls = Tls::default();
        // The driver's `require` verifies the certificate, which is what libpq calls `verify-full`.
        let url = url.replace("sslmode=verify-full", "sslmode=require");
        let (place, query) = split_query(&url);
        let mut for_driver = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let value = percent_decode_str(value).decode_utf8_lossy();
            match (name, &*value) {
                ("sslrootcert", "system") => for_driver.push("sslmode=require"),
                ("sslrootcert" | "sslcert" | "sslkey", "") => {}
                ("sslrootcert", path) => tls.roots = Some(PathBuf::from(path)),
                ("sslcert", path) => tls.certificate = Some(PathBuf::from(path)),
                ("sslkey", path) => tls.key = Some(PathBuf::from(path)),
                ("sslmode", "allow") => for_driver.push("sslmode=prefer"),
                ("sslmode", "verify-ca") => {
                    tls.takes_any_name = true;
                    for_driver.push("sslmode=require");
                }
                ("target_session_attrs", "any" | "read-write" | "primary") => {}
                ("target_session_attrs", other) => {
                    return Err(StoreError::unavailable(format_args!(
                        "target_session_attrs={other} would not reach the primary; leave it out"
                    )));
                }
                _ => for_driver.push(parameter),
            }
        }
        // An unescaped `@` would make the rest of a password the host, which is looked up and logged.
        if place.starts_with("postgres") && place.matches('@').count() > 1 {
            return Err(StoreError::unavailable(
                "the URL has two @ signs; write one in a password as %40",
            ));
        }
        let mut config: Config = match for_driver.is_empty() {
            true => place.parse()?,
            false => format!("{place}?{}", for_driver.join("&")).parse()?,
        };
        if config.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            config.password(password);
        }
        let needs_tls = match config.get_ssl_mode() {
            SslMode::Disable => false,
            SslMode::Prefer => tls != Tls::default() || !config.get_hosts().iter().all(is_local),
            _ => true,
        };
        if needs_tls {
            config.ssl_mode(SslMode::Require);
        }
        let count = config.get_hosts().len().max(config.get_hostaddrs().len());
        let ports = config.get_ports().len();
        if count == 0 || (ports > 1 && ports != count) {
            return Err(StoreError::unavailable(
                "the URL needs a host, and at most one port for each",
            ));
        }
        let servers = (0..count).map(|position| Server::of(&config, position)).collect();
        Ok(Self { servers, tls: needs_tls.then_some(tls) })
    }
}

impl Server {
    /// It adds no `options` of ours: a pooler refuses them, or drops them without a word.
    fn of(all: &Config, position: usize) -> Self {
        let ports = all.get_ports();
        let port = ports.get(position).or(ports.first()).copied().unwrap_or(5432);
        let patience = all.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let mut config = Config::new();
        config
            .port(port)
            .application_name(APPLICATION)
            .target_session_attrs(TargetSessionAttrs::ReadWrite)
            .ssl_mode(all.get_ssl_mode())
            .ssl_negotiation(all.get_ssl_negotiation())
            .channel_binding(all.get_channel_binding())
            .keepalives(all.get_keepalives())
            .keepalives_idle(CONNECT_TIMEOUT)
            .tcp_user_timeout(3 * CONNECT_TIMEOUT);
        if let Some(user) = all.get_user() {
            config.user(user);
        }
        if let Some(password) = all.get_password() {
            config.password(password);
        }
        if let Some(name) = all.get_dbname() {
            config.dbname(name);
        }
        if let Some(options) = all.get_options() {
            config.options(options);
        }
        if let Some(pause) = all.get_keepalives_interval() {
            config.keepalives_interval(pause);
        }
        if let Some(count) = all.get_keepalives_retries() {
            config.keepalives_retries(count);
        }
        let mut host = String::new();
        if let Some(address) = all.get_hostaddrs().get(position) {
            config.hostaddr(*address);
            host = address.to_string();
        }
        match all.get_hosts().get(position) {
            Some(Host::Tcp(name)) => {
                config.host(name);
                host.clone_from(name);
            }
            Some(Host::Unix(folder)) => {
                config.host_path(folder);
                host = folder.display().to_string();
            }
            None => {}
        }
        Self { name: format!("{host}:{port}"), config, patience }
    }
}

/// A list of hosts is no URL to other parsers, and a password may hold a question mark. The
/// `name=value` form has no query.
fn split_query(url: &str) -> (&str, &str) {
    let hosts = url.find('@').unwrap_or(0);
    match url[hosts..].find('?') {
        Some(at) if url.starts_with("postgres") => (&url[..hosts + at], &url[hosts + at + 1..]),
        _ => (url, ""),
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tls_of(url: &str) -> Option<Tls> {
        Address::parse(url).unwrap().tls
    }

    #[test]
    fn only_loopback_or_the_operator_turns_tls_off() {
        for url in ["postgres://u@127.0.0.1/d", "postgres://db.example/d?sslmode=disable"] {
            assert_eq!(tls_of(url), None, "{url}");
        }
        for url in [
            "postgres://u@db.example/d",
            "postgres://u@db.example/d?sslmode=allow",
            "postgres://u@localhost:1,db.example:2/d",
            "postgres://u@localhost/d?sslmode=verify-full",
            "postgresql://u@localhost/d?sslrootcert=system",
            "host=localhost sslmode=verify-full password=a?b",
        ] {
            assert_eq!(tls_of(url), Some(Tls::default()), "{url}");
        }
    }

    #[test]
    fn takes_what_a_managed_database_hands_out() {
        let url = "postgres://u:a?b@one:1,two:2/d?sslmode=verify-ca&sslrootcert=/my%20ca+.pem\
            &options=-c%20work_mem%3D8MB&sslcert=c.pem&sslkey=k.pem&target_session_attrs=primary";
        let Address { servers, tls } = Address::parse(url).unwrap();
        let config = &servers[1].config;
        let expected = Tls {
            roots: Some("/my ca+.pem".into()),
            certificate: Some("c.pem".into()),
            key: Some("k.pem".into()),
            takes_any_name: true,
        };
        assert_eq!(tls, Some(expected));
        assert_eq!([&servers[0].name, &servers[1].name], ["one:1", "two:2"]);
        assert_eq!(config.get_password(), Some(&b"a?b"[..]));
        assert_eq!(config.get_options(), Some("-c work_mem=8MB"));
        assert_eq!(config.get_target_session_attrs(), TargetSessionAttrs::ReadWrite);
    }

    #[test]
    fn names_a_parameter_that_it_cannot_honour() {
        for (parameter, named) in [
            ("target_session_attrs=standby", "standby"),
            ("sslcrl=x", "`sslcrl`; Waymark has no use for it"),
        ] {
            let error = Address::parse(&format!("postgres://db/d?{parameter}")).err().unwrap();
            assert!(error.to_string().contains(named), "{error}");
        }
    }
}
