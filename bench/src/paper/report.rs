//! The experiment's table and plots.

use std::fmt;

use remora_cache::PolicyKind;
use serde::Serialize;

use super::anomaly;
use super::experiment::{CACHE_BYTES, Course, Sample};
use super::setup::{Configuration, LOADS};
use crate::report::{Page, Pen, Plot, Scale, Table};
use crate::units::{MIB, Size, grouped, rounded};

const PUBLISHED: [PolicyKind; 3] =
    [PolicyKind::SarcPublished, PolicyKind::LruTop, PolicyKind::LruBottom];

#[derive(Debug, Serialize)]
pub struct Results {
    pub configurations: Vec<Outcome>,
    pub anomaly: Vec<anomaly::Point>,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub configuration: Configuration,
    pub peak_iops: f64,
    pub courses: Vec<Course>,
}

impl Outcome {
    fn conditions(&self) -> String {
        format!(
            "{}: {} under a cache of {}, with a peak of {} IOPS.",
            self.configuration.name,
            Size(self.configuration.footprint_bytes),
            Size(CACHE_BYTES),
            grouped(self.peak_iops)
        )
    }

    fn peak_table(&self) -> Table {
        let numbers = [
            "paper, ms",
            "here, ms",
            "read, ms",
            "write, ms",
            "read misses",
            "tracks staged/s",
            "disks busy",
            "SEQ, MiB",
            "ratio",
        ];
        let mut table = Table::new(&["at peak"], &numbers);
        for Course { policy, phases, .. } in &self.courses {
            let published =
                PUBLISHED.iter().zip(self.configuration.published_ms).find(|it| it.0 == policy);
            let peak = phases[1];
            table.push([
                policy.to_string(),
                published.map(|(_, milliseconds)| milliseconds.to_string()).unwrap_or_default(),
                format!("{:.2}", peak.response_ms),
                format!("{:.2}", peak.read_ms),
                format!("{:.2}", peak.write_ms),
                format!("{:.1}%", 100.0 * peak.read_miss_ratio),
                grouped(peak.tracks_staged_per_second),
                format!("{:.0}%", 100.0 * peak.disk_utilisation),
                grouped(peak.seq_mib),
                rounded(peak.ratio),
            ]);
        }
        table
    }

    fn load_table(&self) -> Table {
        let loads = LOADS[1..].iter().map(|share| format!("{:.0}%", share * 100.0));
        let mut table = Table::new(&["response, ms"], &[]);
        table.headings.extend(loads);
        for Course { policy, phases, .. } in &self.courses {
            let times = phases[1..].iter().map(|phase| format!("{:.2}", phase.response_ms));
            table.push([policy.to_string()].into_iter().chain(times));
        }
        table
    }

    fn plots(&self) -> [Plot; 4] {
        let title = |what| format!("{what}, {}", self.configuration.name);
        let minutes = ("minutes", Scale::Linear);
        let mut plots = [
            Plot::new(&title("Response time"), ("IOPS", Scale::Linear), ("ms", Scale::Linear)),
            Plot::new(&title("Tracks staged"), minutes, ("tracks a second", Scale::Linear)),
            Plot::new(&title("Size of SEQ"), minutes, ("MiB", Scale::Linear)),
            Plot::new(&title("Ratio"), minutes, ("2 s ΔL / L", Scale::Logarithmic)),
        ];
        let over_time: [fn(&Sample) -> f64; 3] =
            [|it| it.tracks_staged_per_second, |it| it.seq_mib, |it| it.ratio];
        for (colour, Course { policy, phases, timeline }) in self.courses.iter().enumerate() {
            let (name, pen) = (policy.name(), Pen::solid(colour));
            plots[0].line(name, pen, phases[1..].iter().map(|it| (it.iops, it.response_ms)));
            for (plot, value) in plots[1..].iter_mut().zip(over_time) {
                plot.line(name, pen, timeline.iter().map(|it| (it.minute, value(it))));
            }
        }
        plots
    }
}

impl Results {
    pub fn page(&self) -> Page {
        let mut page = Page::new("The SARC experiment");
        page.paragraph(
            "The shipped cache in virtual time, under an SPC-1-like load, over one simulated array \
             of 6 + 1 disks at 10,000 rpm: a sixteenth of the system that Gill and Modha measured.",
        );
        for outcome in &self.configurations {
            page.heading(&outcome.conditions());
            page.table(&outcome.peak_table());
            page.table(&outcome.load_table());
            outcome.plots().iter().for_each(|plot| page.plot(plot));
        }
        page.heading("The prefetch anomaly");
        page.paragraph(&format!(
            "One stream under lru-top, while others read {} tracks for each of its own.",
            anomaly::OTHER_TRACKS
        ));
        let misses = ("misses in 1,000 reads of the stream", Scale::Linear);
        let mut plot = Plot::new("Prefetch anomaly", ("cache, MiB", Scale::Linear), misses);
        let sizes = self.anomaly.iter().map(|point| (point.cache_bytes as f64 / MIB as f64, point));
        plot.line("with the fix", Pen::solid(0), sizes.clone().map(|(x, it)| (x, it.with_fix)));
        plot.line("without it", Pen::dashed(1), sizes.map(|(x, it)| (x, it.without_fix)));
        page.plot(&plot);
        page
    }
}

impl fmt::Display for Results {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.configurations.iter().try_for_each(|outcome| {
            let (peak, loads) = (outcome.peak_table(), outcome.load_table());
            writeln!(formatter, "{}\n\n{peak}\n{loads}", outcome.conditions())
        })
    }
}
