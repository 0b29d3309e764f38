//! Fits the status on one terminal screen: the totals and problems first, and then as many table rows as fit.

use super::table::Table;
use console::{Term, measure_text_width, truncate_str};

/// The escape sequence that moves the cursor to the top left corner.
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CLEAR_BELOW: &str = "\x1b[J";
/// The fewest lines that a table takes: a blank line, the header, and either one row or the count of omitted rows.
const MIN_TABLE_LINES: usize = 3;

pub(super) struct Status {
    pub totals: String,
    pub tables: [Table; 2],
    /// Explains the columns and the drop reasons. [`Screen::draw`] leaves it out, to keep the lines for table rows.
    pub legend: String,
    pub problems: String,
}

impl Status {
    pub fn in_full(&self) -> String {
        let [first, second] = self.tables.each_ref().map(Table::in_full);
        let Self { totals, legend, problems, .. } = self;
        let gap = if problems.is_empty() { "" } else { "\n" };
        format!("{totals}\n{first}\n{second}{legend}{gap}{problems}")
    }
}

pub(super) struct Screen {
    width: usize,
    height: usize,
}

impl Screen {
    /// Returns `None` unless standard output is a terminal. A terminal that reports no size is taken to be 80 by 24.
    pub fn of_stdout() -> Option<Self> {
        let terminal = Some(Term::stdout()).filter(Term::is_term)?;
        let (height, width) = terminal.size_checked().unwrap_or((24, 80));
        // A line feed on the last line would scroll.
        Some(Self { width: width.into(), height: usize::from(height).saturating_sub(1) })
    }

    /// Returns the text and escape sequences that redraw the screen with `status`, below an optional `notice`.
    pub fn draw(&self, notice: Option<&str>, status: &Status) -> String {
        let text = notice.into_iter().chain(status.totals.lines()).chain(status.problems.lines());
        let mut lines = Vec::from_iter(text.flat_map(|line| self.wrapped(line)));
        let max_text_lines = self.height.saturating_sub(2 * MIN_TABLE_LINES).max(3);
        if lines.len() > max_text_lines {
            lines.splice(max_text_lines - 1.., ["and more, which `ctl status` shows".into()]);
        }
        let [first, second] = &status.tables;
        // Each of the two tables is preceded by a blank line.
        let free_lines = self.height.saturating_sub(lines.len() + 2);
        // The first table may use half of the free lines, or more if the second table does not need them.
        let first_limit = free_lines.saturating_sub(second.height()).max(free_lines / 2);
        let first_height = first.height().min(first_limit);
        for (table, height) in [(first, first_height), (second, free_lines - first_height)] {
            lines.push(String::new());
            lines.extend(table.lines(self.width, height));
        }
        let shown = |line: &String| match measure_text_width(line) > self.width {
            true => format!("{CLEAR_LINE}{}\n", truncate_str(line, self.width, "~")),
            false => format!("{CLEAR_LINE}{line}\n"),
        };
        format!(
            "{HOME}{}{CLEAR_BELOW}",
            String::from_iter(lines.iter().take(self.height).map(shown))
        )
    }

    /// Breaks `text` into lines of the screen's width, and indents every line but the first.
    fn wrapped(&self, text: &str) -> Vec<String> {
        let mut lines: Vec<String> = Vec::new();
        for word in text.split_whitespace() {
            match lines.last_mut() {
                Some(line)
                    if measure_text_width(line) + 1 + measure_text_width(word) <= self.width =>
                {
                    *line += &format!(" {word}")
                }
                Some(_) => lines.push(format!("  {word}")),
                None => lines.push(word.into()),
            }
        }
        lines
    }
}
