//! A bar for each path's median time, with a mark at its 99th percentile.

use super::report::Report;

const LABELS: f64 = 230.0;
const BARS: f64 = 400.0;
const ROW: usize = 28;

pub(super) fn draw(report: &Report) -> String {
    let height = 56 + ROW * report.paths.len();
    let scale = BARS / report.paths.iter().map(|path| path.p99_us).fold(1.0, f64::max);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"780\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#1b2530\">\n\
         <rect width=\"780\" height=\"{height}\" fill=\"#fff\"/>\n\
         <text x=\"12\" y=\"24\" font-weight=\"bold\">Time for one read: median (bar) and 99th percentile (mark), in microseconds</text>\n"
    );
    for (index, path) in report.paths.iter().enumerate() {
        let (top, median, tail) = (44 + ROW * index, path.p50_us * scale, LABELS + path.p99_us * scale);
        let (baseline, middle, name) = (top + 14, top + 9, files::escape_markup(&path.name));
        let colour = if path.stages_us.is_some() { "#2563a8" } else { "#9aa7b4" };
        svg += &format!(
            "<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{name}</text>\
             <path d=\"M{LABELS} {middle}H{tail:.1}m0-5v10\" fill=\"none\" stroke=\"#5a6775\"/>\
             <rect x=\"{LABELS}\" y=\"{top}\" width=\"{median:.1}\" height=\"18\" fill=\"{colour}\"/>\
             <text x=\"{:.1}\" y=\"{baseline}\">{:.0} ({:.0})</text>\n",
            LABELS - 10.0,
            tail + 8.0,
            path.p50_us,
            path.p99_us,
        );
    }
    svg + "</svg>\n"
}
