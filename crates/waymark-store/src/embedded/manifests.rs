//! What was recognised in published content. Rows outlive a withdrawn index, so reads pass over those.

use waymark_block::Cid;
use waymark_dag::piece::Commitment;
use waymark_ucan::Did;

use super::{
    kv::{Kv, Table, under},
    queries::{visible_index, wanted_index},
    rows::{decode, key, trailing_number},
};
use crate::{ManifestRecord, Result};

pub(super) fn of_space(
    kv: &dyn Kv,
    space: Option<&Did>,
    after: u64,
    limit: usize,
) -> Result<Vec<(u64, Vec<ManifestRecord>)>> {
    let held = |(row, value): (Vec<u8>, Vec<u8>)| {
        let number = trailing_number(&row)?;
        wanted_index(kv, number, space)?.map(|_| Ok((number, decode(&value)?))).transpose()
    };
    let rows = kv.scan(
        Table::Recognized,
        (std::ops::Bound::Excluded(key(&[&after])), std::ops::Bound::Unbounded),
    );
    rows.filter_map(|row| row.and_then(held).transpose()).take(limit).collect()
}

pub(super) fn datasets_of(kv: &dyn Kv, piece: &Commitment, limit: usize) -> Result<Vec<Cid>> {
    let live = |(row, value): (Vec<u8>, Vec<u8>)| {
        visible_index(kv, trailing_number(&row)?, None)?.map(|_| decode(&value)).transpose()
    };
    let mut datasets: Vec<Cid> = Vec::new();
    for row in kv.scan(Table::PieceDatasets, under(&key(&[piece]))) {
        if datasets.len() == limit {
            break;
        }
        // A dataset has a row for each index that carries it, and those rows are neighbours.
        if let Some(dataset) = live(row?)?
            && datasets.last() != Some(&dataset)
        {
            datasets.push(dataset);
        }
    }
    Ok(datasets)
}
