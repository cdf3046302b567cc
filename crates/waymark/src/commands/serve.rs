//! `waymark serve`: joins the stores, the service and the routes, and owns the listener.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use sd_notify::NotifyState;
use serde_json::json;
use tokio::{
    net::TcpListener,
    signal::unix::{Signal, SignalKind, signal},
    sync::oneshot,
};
use url::Url;
use waymark_client::{Agent, Client, PublishOptions, keyfile};
use waymark_server::{Tls, p2p::Node, serve, serve_tls, serve_with_admin};
use waymark_service::{Admission, Config, Service};
use waymark_store::StoreError;
use waymark_ucan::Signer;

use crate::{
    admin_address, catalog_id,
    commands::publish,
    https::{HttpsListener, warn_of_unnamed_sites},
    logging,
    output::Output,
    settings::Settings,
};

/// How long requests in flight get to finish after a signal.
const DRAIN: Duration = Duration::from_secs(10);

pub(crate) async fn run(settings: Settings, output: Output) -> Result<ExitCode> {
    logging::start(settings.log, settings.log_json, settings.access_log);
    raise_open_file_limit();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let hangups = signal(SignalKind::hangup())?;
    for path in &settings.publish {
        path.metadata().with_context(|| format!("cannot publish {}", path.display()))?;
    }
    let (listener, address) = bind(settings.listen, "--listen").await?;
    let admin = match settings.admin_listen {
        Some(address) => Some(bind(address, "--admin-listen").await?),
        None => None,
    };
    let admin_url = admin.as_ref().map(|(_, address)| format!("http://{address}"));
    let local_url = format!("{}://{address}", settings.https.scheme()).parse()?;
    let config = settings.config(&local_url)?;
    let data_dir = settings.stores.data_dir.path()?;
    let tls = settings.https.open(&config.public_url, &data_dir)?;
    if let Some(tls) = &tls {
        warn_of_unnamed_sites(tls, &config.content_hosts);
    }
    let https =
        tls.as_ref().map(|_| HttpsListener::new(&config.public_url, address)).transpose()?;
    let (service, signer) = open(&settings, config).await?;
    HttpsListener::record(https, &data_dir);
    admin_address::record(admin_url.as_deref(), &data_dir);
    tokio::spawn(reload_at(hangups, service.clone(), tls.clone()));

    let node = match settings.p2p() {
        Some(p2p) => Some(Node::bind(service.clone(), p2p).await?),
        None => None,
    };

    let (stop, stopped) = oneshot::channel::<()>();
    let stopped = async { _ = stopped.await };
    let server = match (admin, tls) {
        (Some((admin, _)), tls) => {
            tokio::spawn(serve_with_admin(listener, admin, service.clone(), tls, stopped))
        }
        (None, Some(tls)) => tokio::spawn(serve_tls(listener, service.clone(), tls, stopped)),
        (None, None) => tokio::spawn(serve(listener, service.clone(), stopped)),
    };
    let background = service.start()?;
    print_ready(&service, &local_url, admin_url, node.as_ref(), output)?;
    tell_systemd(NotifyState::Ready);
    if let Some(node) = node {
        tokio::spawn(node.run());
    }

    let publish_then_wait = async {
        publish_at_start(&settings.publish, &service, signer, output).await?;
        std::future::pending().await
    };
    let outcome: Result<ExitCode> = tokio::select! {
        failed = publish_then_wait => failed,
        () = service.needs_restart() => {
            let cause = "the catalog takes no more writes after one failed; start the service again";
            Err(StoreError::unavailable(cause).into())
        }
        _ = interrupt.recv() => Ok(ExitCode::SUCCESS),
        _ = terminate.recv() => Ok(ExitCode::SUCCESS),
    };
    tell_systemd(NotifyState::Stopping);
    drop(stop);
    if tokio::time::timeout(DRAIN, server).await.is_err() {
        tracing::warn!("stopping with requests still in flight");
    }
    drop(background);
    if let Err(fault) = service.finish().await {
        tracing::warn!(fault = fault.chain(), "the stop was not clean");
    }
    outcome
}

/// Files are followed anyway. This is for one who must know that a change is in force.
async fn reload_at(mut hangups: Signal, service: Service, tls: Option<Tls>) {
    while hangups.recv().await.is_some() {
        let mut failures = 0;
        if let Some(tls) = &tls
            && let Err(error) = tls.reload().await
        {
            tracing::error!(error = error.to_string(), "the old certificate stays in use");
            failures += 1;
        }
        if let Err(fault) = service.reload_denylists().await {
            tracing::error!(fault = fault.chain(), "a denylist's old rules stay in force");
            failures += 1;
        }
        tracing::info!(failures, "reloaded");
    }
}

/// Through a loopback listener of its own, since the main one may have no certificate yet, or one
/// that this machine does not trust.
async fn publish_at_start(
    paths: &[PathBuf],
    service: &Service,
    signer: Signer,
    output: Output,
) -> Result<()> {
    if paths.is_empty() {
        return Ok(());
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?).parse()?;
    let (_stop, stopped) = oneshot::channel::<()>();
    tokio::spawn(serve(listener, service.clone(), async { _ = stopped.await }));
    let client = Client::connect(&url).await?;
    let agent = Agent::owner(signer);
    for path in paths {
        publish::publish(&client, &agent, path, PublishOptions::default(), output).await?;
    }
    Ok(())
}

async fn open(settings: &Settings, config: Config) -> Result<(Service, Signer)> {
    let data_dir = settings.stores.data_dir.path()?;
    let (catalog, blobs) = settings.stores.open().await?;
    let key_path = data_dir.join(keyfile::SERVICE_KEY);
    let signer = match catalog.head().await? {
        Some(_) => keyfile::load(&key_path)
            .context("the catalog has a chain, which only its original key can continue")?,
        None => keyfile::load_or_create(&key_path)?,
    };
    if let Some(exposure) = keyfile::exposure(&key_path) {
        tracing::warn!("{exposure}");
    }
    let id = catalog.id().to_owned();
    catalog_id::check(&data_dir, &id)?;
    let named = settings.did.clone().map_or(signer.clone(), |did| signer.clone().with_did(did));
    let service = Service::open(config, named, catalog, blobs).await?;
    catalog_id::save(&data_dir, &id)?;
    Ok((service, signer))
}

/// Does nothing unless systemd has asked to be told.
fn tell_systemd(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot tell systemd how the service stands");
    }
}

/// The usual soft limit of 1,024 is for programs that use `select`.
fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    // macOS may report no hard limit, and yet refuse more than the second of these.
    for current in [limit.maximum, Some(10_240).max(limit.current)] {
        if setrlimit(Resource::Nofile, Rlimit { current, ..limit }).is_ok() {
            return;
        }
    }
}

async fn bind(address: SocketAddr, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another with {flag}"))?;
    let address = local_address(listener.local_addr()?);
    Ok((listener, address))
}

/// The address at which this machine reaches the listener.
fn local_address(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

fn print_ready(
    service: &Service,
    local_url: &Url,
    admin_url: Option<String>,
    node: Option<&Node>,
    output: Output,
) -> io::Result<()> {
    let peer = service.publisher().peer_id();
    let p2p: Vec<String> = node
        .iter()
        .flat_map(|node| node.addresses())
        .map(|address| format!("{address}/p2p/{peer}"))
        .collect();
    let mut ready = json!({
        "listening": local_url.as_str().trim_end_matches('/'),
        "url": service.url(""),
        "did": service.did(),
        "peer": peer.to_string(),
        "p2p": p2p,
        "admits": match service.config().admission {
            Admission::Local => "every space, from this machine",
            Admission::Allowed => "spaces given to `waymark space allow`",
            _ => "every space",
        },
    });
    let where_to =
        if ready["listening"] == ready["url"] { &["listening"][..] } else { &["listening", "url"] };
    let who = if p2p.is_empty() { ["did", "peer"] } else { ["did", "p2p"] };
    let mut admin = &[][..];
    if let Some(url) = admin_url {
        ready["admin"] = json!(url);
        admin = &["admin"];
    }
    output.print_fields(&ready, &[where_to, admin, &who, &["admits"]].concat())
}
