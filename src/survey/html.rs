//! A survey as one HTML file, with no script and nothing to fetch.

use files::escape_markup;
use survey::{Cell, Report, Trend};

use super::tables::{self, Table};

const MAX_ROWS: usize = 2000;
const MAX_CHARTS: usize = 48;
const HEIGHT: f64 = 60.0;
const WIDTH: f64 = 1000.0;

pub(super) fn page(name: &str, report: &Report, points: &[super::points::Seen]) -> String {
    let name = escape_markup(name);
    let style = include_str!("report.css");
    let notes: String = report.notes.iter().map(|note| format!("<li>{}</li>", escape_markup(note))).collect();
    let charts: String = report
        .live_values()
        .iter()
        .filter_map(|cell| value_chart(cell, report.seconds))
        .take(MAX_CHARTS)
        .collect();
    let charts = if charts.is_empty() { "<p>No value changed.</p>".to_owned() } else { charts };
    let tables: String = tables::all(report, points, MAX_ROWS).iter().map(table).collect();
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width\">\n<title>Survey of {name}</title>\n<style>{style}</style>\n\
         <h1>Survey of {name}</h1>\n<p>{}</p>\n<ul>{notes}</ul>\n<h2>Traffic</h2>\n{}\n\
         <h2>The values that change most</h2>\n<div class=\"charts\">{charts}</div>\n{tables}</html>\n",
        escape_markup(&tables::headline(report)),
        traffic_chart(&report.traffic, report.seconds),
    )
}

fn table(Table { title, rows, left_out }: &Table) -> String {
    let line = |(index, row): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cells: String =
            row.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape_markup(cell))).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = rows.iter().enumerate().map(line).collect();
    let more = if *left_out > 0 { format!("<p>{left_out} more are in the JSON.</p>") } else { String::new() };
    format!("<h2>{title}</h2>\n<div class=\"scroll\"><table>\n{rows}</table></div>{more}\n")
}

fn figure(caption: &str, path: &str, seconds: f64) -> String {
    format!(
        "<figure><figcaption>{}</figcaption><svg viewBox=\"0 -2 {WIDTH} {}\" preserveAspectRatio=\"none\">{path}</svg>\
         <small><span>0 s</span><span>{seconds:.0} s</span></small></figure>\n",
        escape_markup(caption),
        HEIGHT + 4.0,
    )
}

fn traffic_chart(trend: &Trend, seconds: f64) -> String {
    let peak = trend.points.iter().map(|point| point.count).max().unwrap_or(0) as f64;
    let scale = WIDTH / seconds.max(trend.seconds_per_point);
    let bar = trend.seconds_per_point * scale * 0.85;
    let bars = trend.points.iter().map(|point| {
        let top = HEIGHT * (1.0 - point.count as f64 / peak);
        format!("M{:.1} {HEIGHT}V{top:.1}h{bar:.1}V{HEIGHT}z", point.at * scale)
    });
    let caption = format!("Requests; the peak is {:.1} a second", peak / trend.seconds_per_point);
    figure(&caption, &format!("<path class=\"bars\" d=\"{}\"/>", bars.collect::<String>()), seconds)
}

fn value_chart(cell: &Cell<u32>, seconds: f64) -> Option<String> {
    let trend = cell.trend.as_ref()?;
    let scale = WIDTH / seconds.max(trend.seconds_per_point);
    let y = |value: u32| HEIGHT * f64::from(cell.max - value) / f64::from((cell.max - cell.min).max(1));
    let steps = trend
        .points
        .iter()
        .map(|point| format!("H{:.1}V{:.1}V{:.1}", point.at * scale, y(point.min), y(point.max)));
    let path = format!("<path d=\"M0 {:.1}{}\"/>", y(trend.points.first()?.min), steps.collect::<String>());
    let Cell { server, unit, min, max, changes, .. } = cell;
    let caption =
        format!("{} on {server}, unit {unit}: {min} to {max}, {changes} changes", tables::cell_name(cell));
    Some(figure(&caption, &path, seconds))
}
