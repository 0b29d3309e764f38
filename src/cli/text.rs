//! Numbers and tables for people.

/// With commas between the thousands.
pub(super) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// `part / whole`, and zero for nothing of nothing.
pub(super) fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// `969 duplicate, 3 malformed`, or `none`.
pub(super) fn counts<'a>(counts: impl IntoIterator<Item = (&'a str, u64)>) -> String {
    let counts: Vec<_> =
        counts.into_iter().map(|(name, number)| format!("{} {name}", count(number))).collect();
    if counts.is_empty() { "none".into() } else { counts.join(", ") }
}

/// Columns of which the first `left` are set left and the others right. Control characters in a
/// cell are escaped.
pub(super) fn table<const N: usize>(
    header: [&str; N],
    left: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [header.map(String::from)]
        .into_iter()
        .chain(rows)
        .map(|row| row.map(|cell| cell.escape_debug().to_string()))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cell = |(column, (cell, width)): (usize, (&String, usize))| {
            if column < left { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        };
        format!(
            "{}\n",
            row.iter().zip(widths).enumerate().map(cell).collect::<Vec<_>>().join("  ").trim_end()
        )
    };
    rows.iter().map(line).collect()
}
