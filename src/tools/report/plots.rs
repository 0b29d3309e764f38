//! The plots, as SVG.

use super::trace::{Bins, Trace};
use anyhow::Result;
use hdrhistogram::Histogram;
use plotters::coord::Shift;
use plotters::prelude::*;

const WIDTH: u32 = 900;
const FONT: (&str, u32) = ("sans-serif", 15);
const BLUE: RGBColor = RGBColor(0x1f, 0x6f, 0xb4);
const PALE_BLUE: RGBColor = RGBColor(0xc9, 0xde, 0xf0);
const ORANGE: RGBColor = RGBColor(0xd9, 0x73, 0x0d);
const GRID: RGBColor = RGBColor(0xe6, 0xe6, 0xe6);
const SERIES: [RGBColor; 4] =
    [BLUE, ORANGE, RGBColor(0x2a, 0x8a, 0x4a), RGBColor(0x7a, 0x4f, 0xa8)];
const ROW_HEIGHT: u32 = 24;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

fn svg(height: u32, draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, (WIDTH, height)).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(text)
}

struct Lines<'a> {
    x_title: &'a str,
    y_title: &'a str,
    x_label: &'a dyn Fn(&f64) -> String,
    series: Vec<(String, Vec<(f64, f64)>)>,
}

fn lines(Lines { x_title, y_title, x_label, series }: Lines) -> Result<String> {
    let points = || series.iter().flat_map(|line| &line.1);
    let (right, top) = points().fold((1.0, 1.0), |(x, y), point| (point.0.max(x), point.1.max(y)));
    svg(280, |area| {
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(70)
            .build_cartesian_2d(0.0..right, 0.0..top * 1.3)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(FONT)
            .y_labels(6)
            .x_desc(x_title)
            .y_desc(y_title);
        mesh.x_label_formatter(x_label).y_label_formatter(&|y| format!("{y}")).draw()?;
        for ((name, points), colour) in series.iter().zip(SERIES.into_iter().cycle()) {
            let line = chart
                .draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
            line.label(name).legend(move |(x, y)| {
                PathElement::new([(x, y), (x + 18, y)], colour.stroke_width(2))
            });
        }
        Ok(chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperRight)
            .background_style(WHITE.mix(0.85))
            .label_font(FONT)
            .draw()?)
    })
}

/// From and to some x.
type Bar = (f64, f64, RGBColor);

fn bars(x_title: &str, rows: &[(String, Vec<Bar>)]) -> Result<String> {
    let right = rows.iter().flat_map(|row| &row.1).fold(1.0, |right, bar| bar.1.max(right));
    svg(70 + ROW_HEIGHT * rows.len() as u32, |area| {
        let mut builder = ChartBuilder::on(area);
        builder.margin(12).margin_left(260).x_label_area_size(44);
        let mut chart =
            builder.build_cartesian_2d(0.0..right * 1.02, rows.len().max(1) as f64..0.0)?;
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(FONT)
            .x_desc(x_title)
            .x_label_formatter(&|x| format!("{x}"))
            .draw()?;
        for (row, (name, bars)) in (0..).map(f64::from).zip(rows) {
            let bar = |&(from, to, colour): &Bar| {
                Rectangle::new([(from, row + 0.2), (to, row + 0.8)], colour.filled())
            };
            chart.draw_series(bars.iter().map(bar))?;
            let label: String = name.escape_debug().take(38).collect();
            area.draw_text(&label, &FONT.into(), (4, chart.backend_coord(&(0.0, row + 0.25)).1))?;
        }
        Ok(())
    })
}

pub(super) fn rate(trace: &Trace, bins: &Bins) -> Result<String> {
    let seconds = trace.bin as f64 / 1e9;
    let line = |at: usize| {
        (0..)
            .map(f64::from)
            .zip(bins)
            .map(|(bin, octets)| (bin * seconds, octets[at] as f64 * 0.008 / seconds))
            .collect()
    };
    let series = vec![("as sent".into(), line(0)), ("without ROHC".into(), line(1))];
    lines(Lines { x_title: "seconds", y_title: "kbit/s", x_label: &|x| format!("{x}"), series })
}

pub(super) fn headers(trace: &Trace) -> Result<String> {
    let total: u64 = trace.formats.values().map(|used| used.packets).sum();
    let row = |(format, used): (&crate::rohc::Format, &super::FormatUse)| {
        let name = format!(
            "{}: {:.1}% of packets",
            format.name(),
            100.0 * used.packets as f64 / total as f64
        );
        (name, vec![(0.0, used.header_octets as f64 / used.packets as f64, BLUE)])
    };
    bars("mean header in octets", &trace.formats.iter().map(row).collect::<Vec<_>>())
}

pub(super) fn conversations(trace: &Trace) -> Result<String> {
    let seconds = trace.bin as f64 / 1e9;
    let row = |(name, bins): &(crate::config::Name, Bins)| {
        // Maps mark the time on a subchannel, and may be a few intervals apart.
        let spans = |at: usize, bridge: f64, colour| {
            let mut spans: Vec<Bar> = Vec::new();
            for (bin, _) in (0..)
                .map(f64::from)
                .zip(bins)
                .filter(|(_, sent)| sent[at..].iter().any(|&count| count > 0))
            {
                match spans.last_mut() {
                    Some(last) if bin * seconds <= last.1 + bridge => {
                        last.1 = (bin + 1.0) * seconds
                    }
                    _ => spans.push((bin * seconds, (bin + 1.0) * seconds, colour)),
                }
            }
            spans
        };
        (name.to_string(), [spans(0, 1.0, PALE_BLUE), spans(1, seconds / 2.0, BLUE)].concat())
    };
    bars("seconds", &trace.calls.iter().map(row).collect::<Vec<_>>())
}

/// The x axis counts nines, so that the tail gets room.
pub(super) fn latency(histograms: &[(&str, &Histogram<u64>)]) -> Result<String> {
    let curve = |histogram: &Histogram<u64>| {
        let nines = (0..=80).map(|step| f64::from(step) / 20.0);
        nines
            .map(|nines| {
                (nines, histogram.value_at_quantile(1.0 - 10f64.powf(-nines)) as f64 / 1000.0)
            })
            .collect()
    };
    let x_label = |nines: &f64| {
        if nines.fract() == 0.0 {
            format!("{}", (1e4 - 10f64.powf(4.0 - nines)).round() / 100.0)
        } else {
            String::new()
        }
    };
    let series =
        histograms.iter().map(|(name, histogram)| (name.to_string(), curve(histogram))).collect();
    lines(Lines { x_title: "percentile", y_title: "ms", x_label: &x_label, series })
}
