//! The steps at which a test can make a write fail. Only the `faults` feature builds them in.

use crate::Result;

#[cfg(not(feature = "faults"))]
pub(crate) fn step(_name: &str) -> Result<()> {
    Ok(())
}

/// `TEST_FAULT` names a file that holds `COUNT error` or `COUNT crash`. That many steps pass, and
/// the next one fails, and leaves its name in the file.
#[cfg(feature = "faults")]
pub(crate) fn step(name: &str) -> Result<()> {
    use std::{fs, sync::Mutex};

    static TURN: Mutex<()> = Mutex::new(());
    let Some(path) = std::env::var_os("TEST_FAULT") else { return Ok(()) };
    let _turn = TURN.lock();
    let plan = fs::read_to_string(&path).unwrap_or_default();
    match plan.split_once(' ').and_then(|(count, kind)| Some((count.parse::<u32>().ok()?, kind))) {
        None => Ok(()),
        Some((count @ 1.., kind)) => Ok(fs::write(path, format!("{} {kind}", count - 1))?),
        Some((_, kind)) => {
            fs::write(path, name)?;
            if kind == "crash" {
                std::process::abort();
            }
            Err(crate::StoreError::unavailable(format!("a fault was injected {name}")))
        }
    }
}
