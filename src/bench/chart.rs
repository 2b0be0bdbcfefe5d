//! Two panels of bars: the time for a lone read, and the throughput under load.

use super::report::{Figures, Report};

const LABELS: f64 = 260.0;
const BARS: f64 = 400.0;
const ROW: usize = 28;
const TITLE: usize = 44;

/// One bar of a panel.
struct Bar<'a> {
    path: &'a Figures,
    length: f64,
    /// Where its whisker ends, if it has one.
    mark: Option<f64>,
    caption: String,
}

/// Returns the panel and its height.
fn panel(start: usize, title: &str, bars: &[Bar<'_>]) -> (String, usize) {
    let scale = BARS / bars.iter().map(|bar| bar.mark.unwrap_or(bar.length)).fold(1.0, f64::max);
    let mut svg = format!("<text x=\"12\" y=\"{}\" font-weight=\"bold\">{title}</text>\n", start + 24);
    for (index, Bar { path, length, mark, caption }) in bars.iter().enumerate() {
        let top = start + TITLE + ROW * index;
        let end = LABELS + mark.unwrap_or(*length) * scale;
        let baseline = top + 14;
        let middle = top + 9;
        let name = files::escape_markup(&path.name);
        let colour = if path.is_own { "#2563a8" } else { "#9aa7b4" };
        if mark.is_some() {
            svg +=
                &format!("<path d=\"M{LABELS} {middle}H{end:.1}m0-5v10\" fill=\"none\" stroke=\"#5a6775\"/>");
        }
        svg += &format!(
            "<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{name}</text>\
             <rect x=\"{LABELS}\" y=\"{top}\" width=\"{:.1}\" height=\"18\" fill=\"{colour}\"/>\
             <text x=\"{:.1}\" y=\"{baseline}\">{caption}</text>\n",
            LABELS - 10.0,
            length * scale,
            end + 8.0,
        );
    }
    (svg, TITLE + ROW * bars.len())
}

pub(super) fn draw(report: &Report) -> String {
    let time = |path| {
        let &Figures { p50_us, p99_us, .. } = path;
        Bar { path, length: p50_us, mark: Some(p99_us), caption: format!("{p50_us:.0} ({p99_us:.0})") }
    };
    let title = "Time for one read: median (bar) and 99th percentile (mark), in microseconds";
    let (mut panels, mut height) = panel(0, title, &report.paths.iter().map(time).collect::<Vec<_>>());
    for hmis in report.paths.iter().take(1).flat_map(|path| path.loads.keys()) {
        let rates = report.paths.iter().filter_map(|path| Some((path, *path.loads.get(hmis)?)));
        let bars: Vec<_> = rates
            .map(|(path, rate)| Bar { path, length: rate, mark: None, caption: format!("{rate:.0}") })
            .collect();
        let (more, its_height) = panel(height, &format!("Reads a second with {hmis} HMIs"), &bars);
        panels += &more;
        height += its_height;
    }
    height += 12;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"780\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#1b2530\">\n\
         <rect width=\"780\" height=\"{height}\" fill=\"#fff\"/>\n{panels}</svg>\n"
    )
}
