//! The URLs that commands print for what they have published.
//!
//! The content is public by now, so a question that the service fails to answer only costs a link.

use serde_json::Value;
use url::Url;
use waymark_block::{Cid, Link};
use waymark_client::Client;
use waymark_manifest::{Manifest, Report};

pub(super) struct Links {
    /// At the service's own host.
    pub(super) url: String,
    /// At a host of its own, if it is a site.
    site: Option<Url>,
}

impl Links {
    /// For a file, a folder or any other DAG.
    pub(super) async fn of_content(client: &Client, root: &Cid) -> Self {
        let browsing = client.browsing().await.unwrap_or_default();
        let query = if browsing.trustless_only { "?format=car" } else { "" };
        let link = Link::from(root);
        let mut site = browsing.site_url(&link);
        if site.is_some() && !client.has_index_page(&link).await.unwrap_or(false) {
            site = None;
        }
        Self { url: client.public_url(&format!("/ipfs/{root}{query}")), site }
    }

    /// For a path manifest. Where its pages would be refused, the URL is that of its report.
    pub(super) async fn of_path_manifest(client: &Client, root: &Cid) -> Self {
        let browsing = client.browsing().await.unwrap_or_default();
        let slash = if browsing.trustless_only { "" } else { "/" };
        Self {
            url: client.public_url(&format!("/manifests/{root}{slash}")),
            site: browsing.site_url(&Link::from(root)),
        }
    }

    /// For a manifest of any format. One that is no site, or has no first page, shows its report.
    pub(super) async fn of_manifest(client: &Client, root: &Cid, report: &Report) -> Self {
        let of_report = client.public_url(&format!("/manifests/{root}"));
        let Some(Manifest::Paths(site)) = &report.manifest else {
            return Self { url: of_report, site: None };
        };
        let links = Self::of_path_manifest(client, root).await;
        if site.resolve("").is_some() { links } else { Self { url: of_report, ..links } }
    }

    /// Adds a site's URL to a command's `result`, and to the `fields` that people are shown.
    pub(super) fn add_site(&self, result: &mut Value, fields: &mut Vec<&str>) {
        if let Some(site) = &self.site {
            result["site"] = site.as_str().into();
            fields.push("site");
        }
    }
}
