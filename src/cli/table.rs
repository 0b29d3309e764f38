//! Text tables, printed either in full or cut to fit a terminal.

use console::{Alignment, measure_text_width, pad_str, truncate_str};

const GAP: &str = "  ";
/// A name is not shortened below this width while an optional column can be left out instead.
const PREFERRED_NAME_WIDTH: usize = 24;
/// A name is never shortened below this width.
const MIN_NAME_WIDTH: usize = 6;

pub(super) struct Table {
    /// The rows, starting with the header.
    rows: Vec<Vec<String>>,
    /// How many of the leading columns are aligned left.
    left_aligned: usize,
    /// How many of the leading columns hold names, which may be shortened.
    names: usize,
    /// The columns that may be left out, in the order in which they are dropped.
    optional: &'static [usize],
}

impl Table {
    /// The first `left_aligned` columns are aligned left, and the others right. Control characters in a cell are
    /// escaped.
    pub fn new(
        header: &[&str],
        left_aligned: usize,
        rows: impl Iterator<Item = Vec<String>>,
    ) -> Self {
        let rows = [header.iter().map(|&title| title.into()).collect()].into_iter().chain(rows);
        let escaped =
            |row: Vec<String>| row.iter().map(|cell| cell.escape_debug().to_string()).collect();
        Self { rows: rows.map(escaped).collect(), left_aligned, names: 0, optional: &[] }
    }

    /// Allows the first `names` columns to be shortened when the table is too wide.
    pub fn with_name_columns(self, names: usize) -> Self {
        Self { names, ..self }
    }

    /// Allows these columns to be left out when the table is too wide, in this order.
    pub fn with_optional_columns(self, optional: &'static [usize]) -> Self {
        Self { optional, ..self }
    }

    /// The number of rows, including the header.
    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn in_full(&self) -> String {
        self.lines(usize::MAX, usize::MAX).into_iter().map(|line| line + "\n").collect()
    }

    /// Lays the table out within `width` columns and `height` lines. If rows do not fit, the last line says how many.
    pub fn lines(&self, width: usize, height: usize) -> Vec<String> {
        let shown_rows =
            if self.height() > height { height.saturating_sub(1) } else { self.height() };
        let rows = &self.rows[..shown_rows];
        let widths = self.widths(rows, width);
        let cell = |(column, (cell, &width)): (usize, (&String, &usize))| {
            let alignment =
                if column < self.left_aligned { Alignment::Left } else { Alignment::Right };
            (width > 0)
                .then(|| pad_str(&shortened(cell, width), width, alignment, None).into_owned())
        };
        let line = |row: &Vec<String>| {
            Vec::from_iter(row.iter().zip(&widths).enumerate().filter_map(cell))
                .join(GAP)
                .trim_end()
                .into()
        };
        // The header does not count as an omitted row, even if it does not fit either.
        let more = (rows.len() < self.height())
            .then(|| format!("and {} more", self.height() - rows.len().max(1)));
        rows.iter().map(line).chain(more).take(height).collect()
    }

    /// Returns each column's width, so that the table is at most `max_width` wide if possible. A column that is left
    /// out has width zero.
    fn widths(&self, rows: &[Vec<String>], max_width: usize) -> Vec<usize> {
        let widest = |column: usize| {
            rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0)
        };
        let mut widths = Vec::from_iter((0..self.rows[0].len()).map(widest));
        let is_too_wide = |widths: &[usize]| {
            let total: usize =
                widths.iter().filter(|&&width| width > 0).map(|width| width + GAP.len()).sum();
            total.saturating_sub(GAP.len()) > max_width
        };
        let mut optional = self.optional.iter();
        while is_too_wide(&widths) {
            let widest_name = (0..self.names).max_by_key(|&column| widths[column]);
            let longer_than = |len| widest_name.filter(|&column| widths[column] > len);
            if let Some(column) = longer_than(PREFERRED_NAME_WIDTH) {
                widths[column] -= 1;
                continue;
            }
            let can_be_shortened = longer_than(MIN_NAME_WIDTH);
            if let Some(&column) = optional.next() {
                widths[column] = 0;
            } else if let Some(column) = can_be_shortened {
                widths[column] -= 1;
            } else {
                break;
            }
        }
        widths
    }
}

/// Shortens `cell` to `width` by cutting out its middle, because names often differ only at one end.
fn shortened(cell: &str, width: usize) -> String {
    if measure_text_width(cell) <= width {
        return cell.into();
    }
    let mut suffixes = cell.char_indices().map(|(at, _)| &cell[at..]);
    let suffix =
        suffixes.find(|suffix| measure_text_width(suffix) < width.div_ceil(2)).unwrap_or("");
    format!("{}{suffix}", truncate_str(cell, width - measure_text_width(suffix), "~"))
}
