//! The advertisement chain, newest first.

use maud::{Markup, html};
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

fn row(ChainLink { cid, sequence, advertisement, index, .. }: &ChainLink) -> [Markup; 4] {
    let says = match (index, advertisement.is_removal()) {
        (Some(_), false) => "Published",
        (Some(_), true) => "Removed",
        (None, true) => "Claim removed",
        (None, false) if advertisement.has_entries() => "Claim",
        (None, false) => "New address",
    };
    [
        html! { a href={ "ipni/v1/ad/" (cid) } title="The signed advertisement" { (figure(sequence)) } },
        figure(says),
        index.as_ref().map_or(html! { code { (advertisement.addresses().join(" ")) } }, |index| {
            named(index.content)
        }),
        index.as_ref().map_or(html! {}, |index| figure(index.slices)),
    ]
}
