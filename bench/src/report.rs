//! The table, as Markdown.

use std::{cmp::Ordering, fs, thread, time::Duration};

use anyhow::Result;

/// What a figure should be.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    None,
    AtLeast(f64),
    AtMost(f64),
}

/// A number, and its unit.
pub(crate) type Figure = (f64, &'static str);

pub(crate) fn ms(time: Duration) -> Figure {
    (time.as_secs_f64() * 1000.0, " ms")
}

pub(crate) fn header() -> Result<()> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    println!("{} cores of {}\n", cores(), model.unwrap_or_default().1.trim());
    println!("| Work | Waymark | Beside | Ratio | Target |\n|---|---|---|---|---|");
    Ok(())
}

/// A figure that is held to `target` itself.
pub(crate) fn figure(work: &str, ours: Figure, target: Target) {
    println!("| {work} | {} | | | {} |", show(ours), verdict(target, ours));
}

/// A figure whose ratio to another is held to `target`.
pub(crate) fn ratio(work: &str, ours: Figure, (name, theirs): (&str, f64), target: Target) {
    let ratio = (ours.0 / theirs, "×");
    let beside = show((theirs, ours.1));
    println!(
        "| {work} | {} | {name}: {beside} | {} | {} |",
        show(ours),
        show(ratio),
        verdict(target, ratio)
    );
}

fn verdict(target: Target, (value, unit): Figure) -> String {
    let (sign, bound, is_met) = match target {
        Target::None => return String::new(),
        Target::AtLeast(bound) => ('≥', bound, value >= bound),
        Target::AtMost(bound) => ('≤', bound, value <= bound),
    };
    format!(
        "{sign} {}{unit}, {}",
        (bound * 1000.0).round() / 1000.0,
        if is_met { "met" } else { "**missed**" }
    )
}

/// To three figures, or to a whole number.
fn show((value, unit): Figure) -> String {
    let decimals = (2.0 - value.log10().floor()).clamp(0.0, 3.0) as usize;
    format!("{value:.decimals$}{unit}")
}

pub(crate) fn percentile<T: Copy + Default + PartialOrd>(mut values: Vec<T>, percent: usize) -> T {
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    values.get(values.len() * percent / 100).copied().unwrap_or_default()
}

pub(crate) fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}
