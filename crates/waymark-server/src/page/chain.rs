//! The advertisement chain, newest first.

use maud::{Markup, html};
use waymark_block::{Cid, codec};
use waymark_service::{ChainLink, Service};

use super::{
    Drawn, PAGE_ROWS, View,
    parts::{figure, more, named, table, view},
};
use crate::{reply::Problem, request::parse_cid};

pub(super) async fn draw(service: &Service, start: &str) -> Drawn {
    let title = "Advertisement chain".to_owned();
    let newest = match service.head().await? {
        _ if !start.is_empty() => parse_cid(start)?,
        Some(head) => head.cid,
        None => return Ok(View(title, html! { p { "The chain is empty." } })),
    };
    let links = service.chain_from(newest, PAGE_ROWS).await?;
    let oldest =
        links.last().ok_or_else(|| Problem::not_found(format!("{newest} is not on the chain")))?;
    let older = oldest
        .advertisement
        .previous()
        .map(|cid| view(&[("view", "chain"), ("after", &cid.to_string())]));
    Ok(View(
        title,
        html! { (table(["Place", "Says", "Content", "Slices"], links.iter().map(row))) (more("Older", older)) },
    ))
}

fn row(link: &ChainLink) -> [Markup; 4] {
    let ChainLink { cid, sequence, advertisement, .. } = link;
    let (content, slices) = match (&link.index, &link.pack) {
        (Some(index), _) => (named(index.content), figure(index.slices)),
        (_, Some(pack)) => (html! { (pack.indexes) " indexes" }, figure(pack.slices)),
        _ => (html! { code { (advertisement.addresses().join(" ")) } }, html! {}),
    };
    let place = html! {
        a href={ "ipni/v1/ad/" (cid) } title="The signed advertisement" { (figure(sequence)) }
    };
    [place, figure(says(link)), content, slices]
}

fn says(ChainLink { advertisement, index, pack, .. }: &ChainLink) -> &'static str {
    let is_claim =
        Cid::try_from(advertisement.context()).is_ok_and(|cid| cid.codec() == codec::CAR);
    match advertisement.is_removal() {
        false if index.is_some() => "Published",
        false if pack.is_some() => "Pack",
        false if advertisement.has_entries() => "Claim",
        false if advertisement.previous().is_none() => "New chain",
        false => "Address",
        true if pack.is_some() => "Pack removed",
        true if is_claim => "Claim removed",
        true => "Removed",
    }
}
