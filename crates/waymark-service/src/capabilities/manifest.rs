//! `space/manifest/list`.

use std::sync::Arc;

use ipld_core::{ipld::Ipld, serde::to_ipld};
use waymark_store::Page;
use waymark_ucan::Authorized;

use super::{Outcome, paging};
use crate::{Failure, Fault, manifests::Manifests};

/// One index may have a thousand manifests.
const MAX_INDEXES: usize = 20;

/// Each result is the list of one index's manifests.
pub(super) async fn list(
    manifests: &Arc<Manifests>,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let page: Page<u64> = paging::requested(call, MAX_INDEXES as u64)?;
    let page = Page { limit: page.limit.min(MAX_INDEXES + 1), backwards: false, ..page };
    let found = manifests.list_for(call.subject(), page.cursor.unwrap_or(0), page.limit).await?;
    let rows = found
        .indexes
        .into_iter()
        .map(|(place, manifests)| Ok((place, to_ipld(manifests).map_err(Fault::new)?)))
        .collect::<Result<_, Fault>>()?;
    let mut answer = paging::answer(&page, rows);
    if let Ipld::Map(fields) = &mut answer {
        if found.is_behind {
            fields.insert("behind".to_owned(), true.into());
        }
        if !found.cut_short.is_empty() {
            let roots = found.cut_short.iter().map(Ipld::from).collect();
            fields.insert("cutShort".to_owned(), Ipld::List(roots));
        }
    }
    Ok(Outcome::Read(answer))
}
