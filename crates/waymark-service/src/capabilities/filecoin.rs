//! `filecoin/offer`. The stock client fails an upload without it. The service checks and records
//! the piece commitment, and makes no deals.

use ipld_core::ipld;
use waymark_block::{Cid, Digest};
use waymark_store::{Catalog, Change};
use waymark_ucan::Authorized;

use super::Outcome;
use crate::{Failure, Refusal, RefusalName, arguments::required, writing::Writing};

pub(super) async fn offer(
    catalog: &dyn Catalog,
    writing: &Writing,
    call: &Authorized,
) -> Result<Outcome, Failure> {
    let content: Cid = required(call, "content")?;
    let offered: Cid = required(call, "piece")?;
    let blob = Digest::of(&content);
    let Some(size) = catalog.blob_size(&blob).await? else {
        let message = format!("no space holds {content}; store it with space/blob/add first");
        return Err(Refusal::new(RefusalName::ContentNotFound, message)
            .about(&blob)
            .with("content", content)
            .into());
    };
    let recorded = catalog.piece(&blob).await?;
    let piece = match recorded {
        Some(piece) => piece,
        None => writing.piece(&blob, size).await?,
    };
    if offered != piece {
        let message = format!("the piece commitment of {content} is {piece}, not {offered}");
        return Err(Refusal::new(RefusalName::InvalidPieceCID, message)
            .about(&blob)
            .with("field", "piece")
            .into());
    }
    let value = ipld!({"piece": piece});
    Ok(match recorded {
        Some(_) => Outcome::Read(value),
        None => Outcome::Write(value.into(), vec![Change::Piece(blob, piece)]),
    })
}
