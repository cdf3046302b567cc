//! The operator's denylists, in the compact format of IPIP-383.

mod files;
mod list;
mod parse;
#[cfg(test)]
mod tests;

pub(crate) use self::files::Denylists;
