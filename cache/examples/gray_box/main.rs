//! Repeats the gray-box paper's experiments, and writes their plot to standard output as SVG.

mod sequences;

use remora_cache::PolicyKind;
use sequences::{Mix, REQUESTS_PER_SAMPLE, Sample, Trial};

const POLICIES: [(PolicyKind, &str); 4] = [
    (PolicyKind::PrefetchAlways, "#0072b2"),
    (PolicyKind::PrefetchOnMiss, "#d55e00"),
    (PolicyKind::PrefetchOnHit, "#009e73"),
    (PolicyKind::GrayBox, "#cc79a7"),
];
const WIDTH: usize = 250;
const HEIGHT: usize = 160;

struct Panel {
    left: usize,
    top: usize,
    ceiling: f64,
}

impl Panel {
    fn new(column: usize, row: usize, title: &str, ceiling: f64, requests: u64) -> Self {
        let (left, top) = (50 + column * (WIDTH + 55), 60 + row * (HEIGHT + 60));
        println!(
            r##"<rect x="{left}" y="{top}" width="{WIDTH}" height="{HEIGHT}" fill="none" stroke="#999"/>"##
        );
        text(left, top - 8, "start", "black", title);
        text(left - 5, top + 10, "end", "#555", &ceiling.to_string());
        text(left - 5, top + HEIGHT, "end", "#555", "0");
        text(left + WIDTH, top + HEIGHT + 15, "end", "#555", &format!("{requests} requests"));
        Self { left, top, ceiling }
    }

    fn line(&self, colour: &str, dashes: &str, samples: &[Sample], value: fn(&Sample) -> f64) {
        let point = |(number, sample)| {
            let x = self.left + WIDTH * (number + 1) / samples.len();
            let y = self.top as f64 + HEIGHT as f64 * (1.0 - value(sample) / self.ceiling);
            format!("{x},{y:.0}")
        };
        let points = samples.iter().enumerate().map(point).collect::<Vec<_>>().join(" ");
        println!(
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}"/>"#
        );
    }
}

fn text(x: usize, y: usize, anchor: &str, colour: &str, words: &str) {
    println!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#);
}

fn rate(hits: u64) -> f64 {
    hits as f64 / REQUESTS_PER_SAMPLE as f64
}

fn main() {
    println!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 930 470" font-family="sans-serif" font-size="12">"#
    );
    println!(r#"<rect width="930" height="470" fill="white"/>"#);
    for (number, (policy, colour)) in POLICIES.into_iter().enumerate() {
        text(50 + 125 * number, 22, "start", colour, policy.name());
    }
    text(530, 22, "start", "black", "dashed: the offline optimum's size, and hit rates in theory");
    for (column, mix) in Mix::ALL.into_iter().enumerate() {
        let trials =
            POLICIES.map(|(policy, colour)| (policy, colour, Trial::new(mix, policy).run()));
        let requests = trials[0].2.len() as u64 * REQUESTS_PER_SAMPLE;
        let size = Panel::new(column, 0, &format!("{mix:?}: lines in the FIFO"), 700.0, requests);
        let hits = Panel::new(column, 1, &format!("{mix:?}: hit rate"), 1.0, requests);
        size.line("black", "4", &trials[0].2, |sample| sample.optimal_lines as f64);
        for (policy, colour, samples) in trials {
            size.line(colour, "none", &samples, |sample| sample.lines as f64);
            hits.line(colour, "none", &samples, |sample| rate(sample.hits));
            if policy != PolicyKind::GrayBox {
                hits.line("black", "2 6", &samples, |sample| rate(sample.theoretical_hits));
            }
        }
    }
    println!("</svg>");
}
