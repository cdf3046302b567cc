//! What `waymark manifest create dataset` says of the pieces that it wrote.

use std::io;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use indicatif::HumanBytes;
use serde_json::json;
use waymark_client::Packed;
use waymark_manifest::dataset::Layout;

use crate::output::{Output, note, table};

/// Below this, a piece is worth a word on how to fill it.
const WELL_FILLED: f64 = 0.95;
const REFERENCE_TOOLS: &str = "filecoin-prep";

pub(super) fn layout() -> impl TypedValueParser<Value = Layout> {
    let names = [
        PossibleValue::new("spec").aliases(["v0", "0.1.0"]),
        PossibleValue::new("later").aliases(["v1", "1.0.0"]),
    ];
    PossibleValuesParser::new(names).map(|name| match name.as_str() {
        "spec" | "v0" | "0.1.0" => Layout::Spec,
        _ => Layout::Later,
    })
}

pub(super) fn print(packed: &Packed, asked_bytes: u64, output: Output) -> io::Result<()> {
    if asked_bytes != packed.piece_bytes {
        note(format_args!(
            "a padded piece is a power of two, so --piece-size {asked_bytes} was taken as {}",
            HumanBytes(packed.piece_bytes)
        ));
    }
    let is_later = packed.layout == Layout::Later;
    let but_last = &packed.cars[..packed.cars.len().saturating_sub(1)];
    if !is_later && but_last.iter().any(|car| car.fullness() < WELL_FILLED) {
        note("whole files do not fill these pieces; --layout later splits files to fill them");
    }
    let read_by: &[&str] = if is_later { &["waymark", REFERENCE_TOOLS] } else { &["waymark"] };
    let mut result = json!({
        "manifest": packed.manifest.to_string_lossy(),
        "pieces": Vec::from_iter(packed.pieces.iter().map(ToString::to_string)),
        "layout": packed.layout,
        "readBy": read_by,
        "pieceSize": packed.piece_bytes,
    });
    let readers = if is_later {
        format!("waymark, and the reference tools ({REFERENCE_TOOLS} verify and unpack)")
    } else {
        format!(
            "waymark; the reference verifier ({REFERENCE_TOOLS}) rejects it, and needs --layout later"
        )
    };
    let mut lines = table(&result, &["manifest", "layout"]);
    lines.extend(table(&json!({"read by": readers}), &["read by"]));
    let mut cars = Vec::new();
    for (piece, car) in packed.pieces.iter().zip(&packed.cars) {
        // Rounded down, so that 100% is never said of less.
        let percent = (car.fullness() * 1000.0).floor() / 10.0;
        let shown =
            format!("{piece} {percent:5.1}% full, padded to {}", HumanBytes(car.padded_bytes()));
        lines.extend(table(&json!({"piece": shown}), &["piece"]));
        cars.push(json!({
            "piece": piece.to_string(),
            "payload": car.payload_cid.to_string(),
            "path": car.path.to_string_lossy(),
            "bytes": car.bytes,
            "paddedBytes": car.padded_bytes(),
            "percentFull": percent,
        }));
    }
    result["cars"] = json!(cars);
    output.print(&result, &lines)
}
