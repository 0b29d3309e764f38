//! Formatting of numbers and tables for human-readable output.

use super::table::Table;

/// The line that accompanies a list of drop reasons.
pub(super) const ABOUT_DROP_REASONS: &str =
    "docs/operating.md explains each drop reason under \"Counters\". Some are normal.\n";

/// Formats a number with commas between the thousands.
pub(super) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Returns `part / whole`. A `whole` of zero counts as one, so 0 / 0 is zero.
pub(super) fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// Formats named counts as in `969 duplicate, 3 malformed`, or as `none` if there are none.
pub(super) fn named_counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let counts: Vec<_> =
        counts.into_iter().map(|(name, number)| format!("{} {name}", count(number))).collect();
    if counts.is_empty() { "none".into() } else { counts.join(", ") }
}

/// Formats a [`Table`] in full, with its first `left_aligned` columns aligned left.
pub(super) fn table<const N: usize>(
    header: [&str; N],
    left_aligned: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    Table::new(&header, left_aligned, rows.into_iter().map(Vec::from)).in_full()
}
