//! Draws bar charts and legends. They are HTML rather than SVG, so that the browser can fit
//! labels of any length.

use plotters::style::RGBColor;

/// A bar that spans from `start` to `end` on the x axis.
#[derive(Clone, Copy)]
pub(super) struct Bar {
    pub start: f64,
    pub end: f64,
    pub colour: RGBColor,
}

pub(super) struct Row {
    pub label: String,
    pub bars: Vec<Bar>,
    /// The text to the right of the bars.
    pub value: String,
}

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn background(RGBColor(red, green, blue): RGBColor) -> String {
    format!("background:#{red:02x}{green:02x}{blue:02x}")
}

pub(super) fn legend<'a>(entries: impl IntoIterator<Item = (&'a str, RGBColor)>) -> String {
    let entry =
        |(name, colour)| format!("<i style=\"{}\"></i>{}", background(colour), escape(name));
    format!("<p class=\"legend\">{}</p>", String::from_iter(entries.into_iter().map(entry)))
}

/// Draws the rows. If `unit` is given, a scale in that unit is drawn below them.
pub(super) fn draw(rows: &[Row], unit: Option<&str>) -> String {
    let x_max =
        rows.iter().flat_map(|row| &row.bars).fold(f64::EPSILON, |x_max, bar| bar.end.max(x_max));
    let bar = |&Bar { start, end, colour }: &Bar| {
        let [left, width] = [start, end - start].map(|x| 100.0 * x / x_max);
        format!("<i style=\"left:{left:.2}%;width:{width:.2}%;{}\"></i>", background(colour))
    };
    let row = |Row { label, bars, value }: &Row| {
        format!(
            "<span>{}</span><div>{}</div><span>{}</span>\n",
            escape(label),
            String::from_iter(bars.iter().map(bar)),
            escape(value)
        )
    };
    let scale = unit.map(|unit| {
        format!("<span></span><div class=\"scale\"><span>0 {unit}</span><span>{:.1} {unit}</span><span>{x_max:.1} {unit}</span></div>", x_max / 2.0)
    });
    format!(
        "<div class=\"bars\">{}{}</div>",
        String::from_iter(rows.iter().map(row)),
        scale.unwrap_or_default()
    )
}
