//! Draws the plots of the HTML report.

use super::bars::{self, Bar, Row};
use super::trace::{
    Bins, CONTROL_PACKETS, MEDIA_PACKETS, OCTETS_AS_SENT, OCTETS_WITHOUT_ROHC, REFUSED_PACKETS,
    Trace,
};
use crate::rohc::Format;
use crate::tools::bench::Measurement;
use crate::tools::convert::BearerUse;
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
/// The colours of successive lines or bars.
const SERIES_COLOURS: [RGBColor; 6] = [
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
    /// Formats the label of a tick on the x axis.
    x_label: &'a dyn Fn(&f64) -> String,
    /// Each line's name and points.
    series: Vec<(String, Vec<(f64, f64)>)>,
}

/// Draws a line chart with its legend.
fn lines(Lines { x_title, y_title, x_label, series }: Lines) -> Result<String> {
    let points = || series.iter().flat_map(|(_, points)| points);
    let (right, top) =
        points().fold((1.0, 1.0), |(right, top), &(x, y)| (x.max(right), y.max(top)));
    let legend = bars::legend(
        series.iter().map(|(name, _)| name.as_str()).zip(SERIES_COLOURS.into_iter().cycle()),
    );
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
        mesh.x_label_formatter(x_label).y_label_formatter(&format_number).draw()?;
        for ((_, points), colour) in series.iter().zip(SERIES_COLOURS.into_iter().cycle()) {
            chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(2)))?;
        }
        Ok(())
    })?;
    Ok(legend + &plot)
}

/// Formats a number to at most six decimals, which hides floating-point rounding errors.
fn format_number(number: &f64) -> String {
    format!("{}", (number * 1e6).round() / 1e6)
}

/// Plots counters over time. `series` has the name and the index of each counter. Each counter's
/// value per second is multiplied by `scale`.
fn over_time(
    trace: &Trace,
    bins: &Bins,
    series: [(&str, usize); 2],
    scale: f64,
    y_title: &str,
) -> Result<String> {
    let bin_seconds = trace.bin_duration as f64 / 1e9;
    let line = |counter: usize| {
        (0..)
            .map(f64::from)
            .zip(bins.iter().take(trace.bins_through_last_media()))
            .map(|(bin, counters)| {
                (bin * bin_seconds, counters[counter] as f64 * scale / bin_seconds)
            })
            .collect()
    };
    let series = series.map(|(name, counter)| (name.into(), line(counter))).into();
    lines(Lines { x_title: "time (s)", y_title, x_label: &format_number, series })
}

/// Plots one bearer's bit rate over time, with and without header compression.
pub(super) fn rate(trace: &Trace, bins: &Bins) -> Result<String> {
    const KILOBITS_PER_OCTET: f64 = 0.008;
    let series = [("as sent", OCTETS_AS_SENT), ("without header compression", OCTETS_WITHOUT_ROHC)];
    over_time(trace, bins, series, KILOBITS_PER_OCTET, "kbit/s")
}

/// Plots how much of all calls' speech was broadcast and how much was refused, over time.
pub(super) fn refused_speech(trace: &Trace) -> Result<String> {
    let series = [("broadcast", MEDIA_PACKETS), ("refused", REFUSED_PACKETS)];
    over_time(trace, &trace.all_calls, series, 1.0, "speech packets per second")
}

/// Plots each part's share of a bearer's octets.
pub(super) fn octets(BearerUse(bearer): &BearerUse) -> String {
    let rows = bearer.parts().map(|(part, octets)| {
        let share = 100.0 * octets as f64 / bearer.total() as f64;
        Row {
            label: part.label().into(),
            bars: vec![Bar { start: 0.0, end: share, colour: BLUE }],
            value: format!("{share:.1}% of the octets"),
        }
    });
    bars::draw(&rows, None)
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

/// Plots each ROHC format's share of the packets.
pub(super) fn headers(trace: &Trace) -> String {
    let total: u64 = trace.formats.values().map(|used| used.packets).sum();
    let mut formats = Vec::from_iter(&trace.formats);
    formats.sort_by_key(|(_, used)| std::cmp::Reverse(used.packets));
    let row = |(format, used): (&Format, &super::FormatUse)| {
        let share = 100.0 * used.packets as f64 / total as f64;
        let octets = used.header_octets as f64 / used.packets as f64;
        Row {
            label: format!("{} ({})", describe_format(*format), format.name()),
            bars: vec![Bar { start: 0.0, end: share, colour: BLUE }],
            value: format!("{share:.1}% of packets, {octets:.1} header bytes per packet"),
        }
    };
    bars::draw(&Vec::from_iter(formats.into_iter().map(row)), None)
}

/// Plots each relay's CPU time per packet.
pub(super) fn cpu(relays: &[Measurement]) -> String {
    let row = |(relay, colour): (&Measurement, RGBColor)| {
        let micros = relay.cpu_ns_per_packet / 1000.0;
        Row {
            label: relay.relay.clone(),
            bars: vec![Bar { start: 0.0, end: micros, colour }],
            value: format!("{micros:.2} µs"),
        }
    };
    bars::draw(
        &Vec::from_iter(relays.iter().zip(SERIES_COLOURS.into_iter().cycle()).map(row)),
        None,
    )
}

/// Plots when each call was on the bearer, when it had speech, and when its speech was refused.
pub(super) fn conversations(trace: &Trace) -> String {
    let bin_seconds = trace.bin_duration as f64 / 1e9;
    let row = |(name, bins): &(crate::config::Name, Bins)| {
        // Returns bars over the bins in which any of `counters` is above zero. Gaps of up to
        // `max_gap` seconds are closed.
        let spans = |counters: &[usize], max_gap: f64, colour: RGBColor| {
            let mut spans: Vec<Bar> = Vec::new();
            for (bin, sent) in bins.iter().take(trace.bins_through_last_media()).enumerate() {
                if counters.iter().all(|&counter| sent[counter] == 0) {
                    continue;
                }
                let start = bin as f64 * bin_seconds;
                let end = (bin + 1) as f64 * bin_seconds;
                match spans.last_mut() {
                    Some(last) if start <= last.end + max_gap => last.end = end,
                    _ => spans.push(Bar { start, end, colour }),
                }
            }
            spans
        };
        // Map Group To Bearer messages show that a call is on the bearer. They may be several bins
        // apart, so gaps of up to a second are closed.
        let on_bearer = spans(&[CONTROL_PACKETS, MEDIA_PACKETS], 1.0, PALE_BLUE);
        let talking = spans(&[MEDIA_PACKETS], bin_seconds / 2.0, BLUE);
        let refused = spans(&[REFUSED_PACKETS], bin_seconds / 2.0, ORANGE);
        let bars = [on_bearer, talking, refused].concat();
        Row { label: name.escape_debug().to_string(), bars, value: String::new() }
    };
    let mut calls = Vec::from_iter(&trace.calls);
    // Shorter names come first, so that `c2` precedes `c10`.
    calls.sort_by_key(|(name, _)| (name.len(), name));
    let footnote = if trace.has_more_calls { "<p>Only the first calls are shown.</p>" } else { "" };
    let refused = trace.has_refused_speech().then_some(("talking, but refused", ORANGE));
    bars::legend(
        [("talking", BLUE), ("on the bearer, but silent", PALE_BLUE)].into_iter().chain(refused),
    ) + &bars::draw(&Vec::from_iter(calls.into_iter().map(row)), Some("s"))
        + footnote
}

/// Plots latency by percentile. The x axis is logarithmic (90%, 99%, 99.9%), so that the tail is
/// visible.
pub(super) fn latency(relays: &[Measurement]) -> Result<String> {
    // The x value is the percentile's number of nines: 1 for 90%, 2 for 99%, and so on.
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
