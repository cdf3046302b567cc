//! The `cursor`, `size` and `pre` arguments of list capabilities, and their answers.

use std::{fmt::Display, str::FromStr};

use ipld_core::ipld::Ipld;
use waymark_store::Page;
use waymark_ucan::{Arguments, Invocation};

use crate::{
    Refusal,
    arguments::{MAX_PAGE_SIZE, invalid, optional},
};

const MAX_CURSOR_LENGTH: usize = 200;

/// The page to read. It is one longer than asked for, to learn whether more follow.
pub(super) fn requested<K: FromStr>(
    call: &Invocation,
    default_size: u64,
) -> Result<Page<K>, Refusal> {
    let size = optional(call, "size")?.unwrap_or(default_size);
    if size == 0 {
        return Err(invalid("size", "1 or more"));
    }
    let parse = |text: String| {
        let cursor = (text.len() <= MAX_CURSOR_LENGTH).then(|| text.parse().ok()).flatten();
        cursor.ok_or_else(|| invalid("cursor", "one from an earlier page of this list"))
    };
    Ok(Page {
        cursor: optional::<String>(call, "cursor")?
            .filter(|text| !text.is_empty())
            .map(parse)
            .transpose()?,
        backwards: optional(call, "pre")?.unwrap_or(false),
        limit: size.min(MAX_PAGE_SIZE) as usize + 1,
    })
}

/// The answer for the keyed `rows` that reading `page` gave.
pub(super) fn answer<K: Display>(page: &Page<K>, mut rows: Vec<(K, Ipld)>) -> Ipld {
    let has_more = rows.len() == page.limit;
    rows.truncate(page.limit - 1);
    let text = |row: Option<&(K, Ipld)>| row.map(|row| Ipld::from(row.0.to_string()));
    let cursor = if has_more { text(rows.last()) } else { None };
    if page.backwards {
        rows.reverse();
    }
    let fields = [
        ("cursor", cursor),
        ("before", text(rows.first())),
        ("after", if has_more || page.backwards { text(rows.last()) } else { None }),
        ("size", Some(rows.len().into())),
        ("results", Some(Ipld::List(rows.into_iter().map(|row| row.1).collect()))),
    ];
    let present = |(name, value): (&str, Option<Ipld>)| Some((name.to_owned(), value?));
    fields.into_iter().filter_map(present).collect::<Arguments>().into()
}
