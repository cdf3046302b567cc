//! What must hold of each parser that we wrote, for any input.
//!
//! Each module has a `check`, which panics when something does not hold, and the valid `seeds` to
//! start from. An input's first byte picks what the rest is read as. Hashes are made to fit, since
//! no fuzzer could find them.

#![allow(missing_docs, clippy::unwrap_used, reason = "a panic is how a target reports")]

pub mod car;
pub mod dag;
pub mod index;
pub mod ipni;
pub mod manifest;
#[cfg(test)]
mod properties;
pub mod ucan;

/// Under cargo-fuzz, the target. Otherwise a program that writes its seeds into a folder.
#[macro_export]
macro_rules! target {
    ($module:ident) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| {
            if let [kind, bytes @ ..] = input {
                $crate::$module::check(*kind, bytes);
            }
        });

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let folder = std::path::PathBuf::from(std::env::args().nth(1).unwrap_or_default());
            std::fs::create_dir_all(&folder)?;
            for (number, (kind, bytes)) in $crate::$module::seeds().into_iter().enumerate() {
                std::fs::write(
                    folder.join(format!("seed-{number}")),
                    [vec![kind], bytes].concat(),
                )?;
            }
            Ok(())
        }
    };
}

/// A first byte, and the rest.
pub type Seed = (u8, Vec<u8>);
