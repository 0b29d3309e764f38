//! Draws the plots of the HTML report.

use super::bars::{self, Bar, Row};
use super::trace::{Bins, Trace};
use crate::rohc::Format;
use crate::tools::bench::Measurement;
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
const SERIES: [RGBColor; 6] = [
    BLUE,
    ORANGE,
    RGBColor(0x2a, 0x8a, 0x4a),
    RGBColor(0x7a, 0x4f, 0xa8),
    RGBColor(0xb0, 0x2a, 0x37),
    RGBColor(0x55, 0x55, 0x55),
];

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
    let legend = bars::legend(series.iter().map(|line| &*line.0).zip(SERIES.into_iter().cycle()));
    let plot = svg(250, |area| {
        let mut builder = ChartBuilder::on(area);
        builder.margin(10).margin_right(36).x_label_area_size(48).y_label_area_size(84);
        let mut chart = builder.build_cartesian_2d(0.0..right, 0.0..top * 1.08)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(FONT)
            .y_labels(6)
            .x_desc(x_title)
            .y_desc(y_title);
        mesh.x_label_formatter(x_label).y_label_formatter(&plain).draw()?;
        for ((_, points), colour) in series.iter().zip(SERIES.into_iter().cycle()) {
            chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        }
        Ok(())
    })?;
    Ok(legend + &plot)
}

/// Formats a number to at most six decimals, which hides floating-point rounding errors.
fn plain(number: &f64) -> String {
    format!("{}", (number * 1e6).round() / 1e6)
}

pub(super) fn rate(trace: &Trace, bins: &Bins) -> Result<String> {
    let seconds = trace.bin as f64 / 1e9;
    let line = |at: usize| {
        (0..)
            .map(f64::from)
            .zip(bins.iter().take(trace.busy_bins()))
            .map(|(bin, octets)| (bin * seconds, octets[at] as f64 * 0.008 / seconds))
            .collect()
    };
    let series = vec![("as sent".into(), line(0)), ("without header compression".into(), line(1))];
    lines(Lines { x_title: "time (s)", y_title: "kbit/s", x_label: &plain, series })
}

fn describe_format(format: Format) -> &'static str {
    match format {
        Format::Ir => "Full header, for handsets that join late",
        Format::UncompressedIr | Format::UncompressedNormal => "Uncompressed headers",
        Format::CoRepair => "All changeable header fields",
        Format::CoCommon => "An unusual change of header fields",
        _ if format.name().starts_with("pt_0") => "Sequence number only, in continuous speech",
        _ if format.name().starts_with("pt_1") => "Sequence number and timestamp, after a pause",
        _ => "Longer sequence number and timestamp, after a long pause",
    }
}

pub(super) fn headers(trace: &Trace) -> String {
    let total: u64 = trace.formats.values().map(|used| used.packets).sum();
    let mut formats = Vec::from_iter(&trace.formats);
    formats.sort_by_key(|(_, used)| std::cmp::Reverse(used.packets));
    let row = |(format, used): (&Format, &super::FormatUse)| {
        let share = 100.0 * used.packets as f64 / total as f64;
        let octets = used.header_octets as f64 / used.packets as f64;
        Row {
            label: format!("{} ({})", describe_format(*format), format.name()),
            bars: vec![(0.0, share, BLUE)],
            value: format!("{share:.1}% of packets, {octets:.1} header bytes per packet"),
        }
    };
    bars::draw(&Vec::from_iter(formats.into_iter().map(row)), None)
}

pub(super) fn cpu(relays: &[Measurement]) -> String {
    let row = |(relay, colour): (&Measurement, RGBColor)| {
        let micros = relay.cpu_ns_per_packet / 1000.0;
        Row {
            label: relay.relay.clone(),
            bars: vec![(0.0, micros, colour)],
            value: format!("{micros:.2} µs"),
        }
    };
    bars::draw(&Vec::from_iter(relays.iter().zip(SERIES.into_iter().cycle()).map(row)), None)
}

pub(super) fn conversations(trace: &Trace) -> String {
    let seconds = trace.bin as f64 / 1e9;
    let row = |(name, bins): &(crate::config::Name, Bins)| {
        // Map Group To Bearer messages show that a call has a subchannel, but they may be several
        // bins apart. So gaps of up to `max_gap` seconds are closed.
        let spans = |at: usize, max_gap: f64, colour| {
            let mut spans: Vec<Bar> = Vec::new();
            for (bin, _) in (0..)
                .map(f64::from)
                .zip(bins.iter().take(trace.busy_bins()))
                .filter(|(_, sent)| sent[at..].iter().any(|&count| count > 0))
            {
                match spans.last_mut() {
                    Some(last) if bin * seconds <= last.1 + max_gap => {
                        last.1 = (bin + 1.0) * seconds
                    }
                    _ => spans.push((bin * seconds, (bin + 1.0) * seconds, colour)),
                }
            }
            spans
        };
        let bars = [spans(0, 1.0, PALE_BLUE), spans(1, seconds / 2.0, BLUE)].concat();
        Row { label: name.escape_debug().to_string(), bars, value: String::new() }
    };
    let mut calls = Vec::from_iter(&trace.calls);
    calls.sort_by_key(|(name, _)| (name.len(), name));
    let rest = if trace.has_more_calls { "<p>Only the first calls are shown.</p>" } else { "" };
    bars::legend([("talking", BLUE), ("on the bearer, but silent", PALE_BLUE)])
        + &bars::draw(&Vec::from_iter(calls.into_iter().map(row)), Some("s"))
        + rest
}

/// Plots latency by percentile. The x axis is logarithmic (90%, 99%, 99.9%), so that the tail is
/// visible.
pub(super) fn latency(relays: &[Measurement]) -> Result<String> {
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
            format!("{}%", (1e4 - 10f64.powf(4.0 - nines)).round() / 100.0)
        } else {
            String::new()
        }
    };
    let series = relays
        .iter()
        .map(|measurement| (measurement.relay.clone(), curve(&measurement.latency_histogram)))
        .collect();
    lines(Lines {
        x_title: "percentile of packets",
        y_title: "latency (ms)",
        x_label: &x_label,
        series,
    })
}
