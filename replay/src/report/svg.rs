//! A chart of hit ratio against capacity, on a logarithmic axis.

use super::row::Row;
use crate::text::{grouped, printable};
use crate::workload::Workload;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 36.0;
const TOP: f64 = 84.0;
const BOTTOM: f64 = HEIGHT - 56.0;
/// The least distance between two labels on the axis of capacities.
const LABEL_GAP: f64 = 48.0;
const MAX_TITLE_CHARS: usize = 52;

struct Series {
    name: &'static str,
    /// From a palette that stays distinct under colour blindness.
    colour: &'static str,
    dashes: &'static str,
    ratio: fn(&Row) -> f64,
}

/// Maps figures to coordinates.
struct Scale {
    /// Logarithms of the least and the greatest capacity.
    low: f64,
    high: f64,
    /// The percentage between two grid lines, of which there are five above zero.
    step: f64,
}

impl Scale {
    fn x(&self, capacity: u64) -> f64 {
        let span = self.high - self.low;
        let share = if span > 0.0 { (logarithm(capacity) - self.low) / span } else { 0.5 };
        LEFT + share * (RIGHT - LEFT)
    }

    fn y(&self, percent: f64) -> f64 {
        BOTTOM - percent / (5.0 * self.step) * (BOTTOM - TOP)
    }
}

/// Draws `rows`, of which there is at least one.
pub fn svg(workload: &Workload, rows: &[Row]) -> String {
    let mut rows: Vec<&Row> = rows.iter().collect();
    rows.sort_by_key(|row| row.capacity);
    let optimum = if rows[0].is_optimum_exact { "optimum" } else { "upper bound on the optimum" };
    let series = [
        Series { name: "secondhand", colour: "#0072b2", dashes: "none", ratio: Row::hit_ratio },
        Series { name: "LRU", colour: "#d55e00", dashes: "7 3", ratio: Row::lru_hit_ratio },
        Series { name: optimum, colour: "#666666", dashes: "2 3", ratio: Row::optimum_hit_ratio },
    ];
    let peak =
        (rows.iter().map(|row| row.hit_ratio().max(row.optimum_hit_ratio()))).fold(0.0, f64::max);
    let scale = Scale {
        low: logarithm(rows[0].capacity),
        high: logarithm(rows[rows.len() - 1].capacity),
        step: [1.0, 2.0, 5.0, 10.0]
            .into_iter()
            .find(|step| 5.0 * step >= 100.0 * peak)
            .unwrap_or(20.0),
    };
    let title = format!("Hit ratio of {}", escape(&tail(&workload.name)));
    let unit = if workload.is_weighted { "weight" } else { "entries" };

    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" font-family="sans-serif" font-size="13">"#
        ),
        format!("<title>{title}</title>"),
        format!(r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#),
        format!(r#"<text x="{LEFT}" y="30" font-size="16" font-weight="bold">{title}</text>"#),
        label(
            (LEFT + RIGHT) / 2.0,
            HEIGHT - 12.0,
            "middle",
            &format!("capacity in {unit}, on a logarithmic scale"),
        ),
    ];
    parts.extend(axes(&rows, &scale));
    for (place, series) in series.iter().enumerate().rev() {
        parts.extend(curve(series, LEFT + 140.0 * place as f64, &rows, &scale));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn axes(rows: &[&Row], scale: &Scale) -> Vec<String> {
    let mut parts = Vec::new();
    for line in 0..=5 {
        let percent = f64::from(line) * scale.step;
        let y = scale.y(percent);
        parts.push(format!(r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#dddddd"/>"##));
        parts.push(label(LEFT - 10.0, y + 4.0, "end", &format!("{percent}%")));
    }
    let mut labelled_at = f64::NEG_INFINITY;
    for row in rows {
        let x = scale.x(row.capacity);
        if x - labelled_at >= LABEL_GAP {
            parts.push(format!(r##"<path d="M{x:.1} {BOTTOM}v5" stroke="#666666"/>"##));
            parts.push(label(x, BOTTOM + 20.0, "middle", &abbreviated(row.capacity)));
            labelled_at = x;
        }
    }
    parts
}

/// One line with its points, and its entry in the legend.
fn curve(series: &Series, legend_x: f64, rows: &[&Row], scale: &Scale) -> Vec<String> {
    let Series { name, colour, dashes, ratio } = *series;
    let stroke =
        format!(r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
    let mut parts = vec![
        format!(r#"<path d="M{legend_x} 56h28" {stroke}/>"#),
        label(legend_x + 34.0, 60.0, "start", name),
    ];
    let mut points = Vec::new();
    for row in rows {
        let (capacity, percent) = (grouped(row.capacity), 100.0 * ratio(row));
        let (x, y) = (scale.x(row.capacity), scale.y(percent));
        points.push(format!("{x:.1},{y:.1}"));
        parts.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"><title>{name}: {percent:.2}% at {capacity}</title></circle>"#));
    }
    parts.push(format!(r#"<polyline points="{}" {stroke}/>"#, points.join(" ")));
    parts
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
}

/// A capacity of 0 is drawn where one of a half would be.
fn logarithm(capacity: u64) -> f64 {
    (capacity as f64).max(0.5).ln()
}

/// `1234567` as `1.23M`.
fn abbreviated(number: u64) -> String {
    let thousands = number.max(1).ilog10() / 3;
    let value = number as f64 / 1000f64.powi(thousands as i32);
    let places = 10f64.powi(2 - value.max(1.0).log10() as i32);
    let unit = ["", "k", "M", "G", "T", "P", "E"][thousands as usize];
    format!("{}{unit}", (value * places).round() / places)
}

/// The end of a long path, which has the file's name.
fn tail(name: &str) -> String {
    match name.char_indices().nth_back(MAX_TITLE_CHARS) {
        Some((start, _)) => format!("...{}", &name[start..]),
        None => name.to_owned(),
    }
}

fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
