//! Takes a token's map apart field by field, so that errors can name the field.

use ipld_core::ipld::Ipld;

use crate::{Arguments, TokenError};

pub(crate) struct Fields(pub(crate) Arguments);

impl Fields {
    pub(crate) fn required<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<T, TokenError> {
        self.optional(name, read)?.ok_or_else(|| TokenError(format!("field `{name}` is missing")))
    }

    pub(crate) fn optional<T>(
        &mut self,
        name: &str,
        read: impl FnOnce(Ipld) -> Option<T>,
    ) -> Result<Option<T>, TokenError> {
        let malformed = || TokenError(format!("field `{name}` is malformed"));
        self.0.remove(name).map(|value| read(value).ok_or_else(malformed)).transpose()
    }
}

pub(crate) fn as_text(value: Ipld) -> Option<String> {
    value.try_into().ok()
}

pub(crate) fn as_time(value: Ipld) -> Option<i64> {
    value.try_into().ok()
}

pub(crate) fn as_expiry(value: Ipld) -> Option<Option<i64>> {
    or_null(value, as_time)
}

pub(crate) fn or_null<T>(value: Ipld, read: impl FnOnce(Ipld) -> Option<T>) -> Option<Option<T>> {
    if value == Ipld::Null { Some(None) } else { read(value).map(Some) }
}

pub(crate) fn as_list<T>(value: Ipld, read: impl Fn(Ipld) -> Option<T>) -> Option<Vec<T>> {
    Vec::<Ipld>::try_from(value).ok()?.into_iter().map(read).collect()
}
