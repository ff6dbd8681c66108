//! The results of runs: as JSON, as a table and as a page.

use std::fmt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::job::{Job, Load};
use crate::load::{Latency, Measurement, PERCENTILES};
use crate::report::{self, Output, Page, Pen, Plot, Scale, Table};
use crate::target::Address;
use crate::units::{MIB, Size, grouped, latency, rounded};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Results {
    pub runs: Vec<Run>,
}

/// One job on one target.
#[derive(Debug, Serialize, Deserialize)]
pub struct Run {
    pub name: String,
    target: String,
    workload: String,
    connections: u16,
    span_bytes: u64,
    /// Whether every block read was checked.
    verify: bool,
    /// The one that the load ran on.
    machine: String,
    /// What ended it early.
    pub failure: Option<String>,
    pub measurements: Vec<Measurement>,
}

/// `remora-bench report`.
#[derive(Debug, clap::Args)]
pub struct Overlay {
    /// The JSON of earlier runs, or the folders that they were saved in
    #[arg(required = true)]
    results: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Overlay {
    pub fn execute(&self) -> Result<()> {
        let mut all = Results::default();
        for path in &self.results {
            let file = if path.is_dir() { path.join("results.json") } else { path.clone() };
            let read =
                || -> Result<Results> { Ok(serde_json::from_slice(&std::fs::read(&file)?)?) };
            let context = || format!("cannot read the results of a run from {}", file.display());
            all.runs.extend(read().with_context(context)?.runs);
        }
        self.output.prepare()?;
        all.publish(&self.output)
    }
}

pub fn describe(load: Load) -> String {
    match load.rate {
        Some(rate) => format!("{}/s", grouped(rate)),
        None => format!("depth {}", load.depth),
    }
}

fn load_of(measurement: &Measurement) -> String {
    describe(Load { depth: measurement.depth, rate: measurement.offered_iops })
}

impl Run {
    pub fn new(
        job: &Job,
        target: &Address,
        one_of_many: bool,
        connections: u16,
        span_bytes: u64,
    ) -> Self {
        let (workload, target) = (job.shape.to_string(), target.to_string());
        let name = job.name.as_ref().unwrap_or(&workload);
        // Without its NQN or IQN, which is too long for a legend.
        let place = target.splitn(4, '/').take(3).collect::<Vec<_>>().join("/");
        Self {
            name: if one_of_many { format!("{name}, {place}") } else { name.clone() },
            target,
            workload,
            connections,
            span_bytes,
            verify: job.verify,
            machine: report::machine(),
            failure: None,
            measurements: Vec::new(),
        }
    }

    fn conditions(&self) -> String {
        let Self { name, workload, target, connections, .. } = self;
        let named = if name.starts_with(workload) { "" } else { &format!("{name}: ") };
        let (span, plural) = (Size(self.span_bytes), if *connections == 1 { "" } else { "s" });
        let end = match &self.failure {
            Some(failure) => &format!(" FAILED: {failure}."),
            None if self.verify => " Every block read was right.",
            None => "",
        };
        format!(
            "{named}{workload} over {span} of {target}, {connections} connection{plural}, from {}.{end}",
            self.machine
        )
    }
}

impl Results {
    pub fn publish(mut self, output: &Output) -> Result<()> {
        self.tell_names_apart();
        if let Some(folder) = &output.out {
            for (number, (name, measurement)) in (1..).zip(self.measurements()) {
                for (direction, latency) in measurement.latencies() {
                    let file = format!("{number}-{}-{direction}.hgrm", report::file_name(&name));
                    report::save(folder, &file, &latency.to_hgrm())?;
                }
            }
        }
        output.publish(&self, &self, || self.page())
    }

    fn tell_names_apart(&mut self) {
        let names: Vec<_> = self.runs.iter().map(|run| run.name.clone()).collect();
        for (number, run) in (1..).zip(&mut self.runs) {
            if names.iter().filter(|name| **name == run.name).count() > 1 {
                run.name += &format!(" ({number})");
            }
        }
    }

    /// Each measurement, with the shortest name that tells it from the others.
    fn measurements(&self) -> impl Iterator<Item = (String, &Measurement)> {
        self.runs.iter().flat_map(|run| {
            run.measurements.iter().map(|measurement| {
                let name = match (self.runs.len(), run.measurements.len()) {
                    (_, 1) => run.name.clone(),
                    (1, _) => load_of(measurement),
                    _ => format!("{}, {}", run.name, load_of(measurement)),
                };
                (name, measurement)
            })
        })
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        let behind = self.measurements().filter(|(_, measurement)| measurement.unfinished > 0);
        self.runs.iter().map(Run::conditions).chain(behind.map(|(name, measurement)| {
            let count = grouped(measurement.unfinished as f64);
            format!("{name}: {count} requests were never answered, so the true latency is higher.")
        }))
    }

    fn table(&self) -> Table {
        let first = usize::from(self.runs.len() == 1);
        let numbers = [&["IOPS", "MiB/s", "mean"][..], &PERCENTILES].concat();
        let mut table = Table::new(&["run", "load", ""][first..], &numbers);
        for run in &self.runs {
            for measurement in &run.measurements {
                // The throughput is that of reads and writes together, so it is given once.
                let mut throughput = [measurement.iops, measurement.bytes_per_second / MIB as f64]
                    .map(|it| if it < 100.0 { rounded(it) } else { grouped(it) });
                let mut place = [run.name.clone(), load_of(measurement)];
                for (direction, times) in measurement.latencies() {
                    let labels = std::mem::take(&mut place).into_iter().chain([direction.into()]);
                    let times = [times.mean_us].into_iter().chain(times.percentiles()).map(latency);
                    table.push(
                        labels.skip(first).chain(std::mem::take(&mut throughput)).chain(times),
                    );
                }
            }
        }
        table
    }

    fn page(&self) -> Page {
        let mut page = Page::new("Latency and throughput");
        self.notes().for_each(|note| page.paragraph(&note));
        page.table(&self.table());
        page.plot(&self.percentile_plot("Read latency by percentile", |it| it.reads.as_ref()));
        page.plot(&self.percentile_plot("Write latency by percentile", |it| it.writes.as_ref()));
        page.plot(&self.sweep_plot("Read latency against throughput", |it| it.reads.as_ref()));
        page.plot(&self.sweep_plot("Write latency against throughput", |it| it.writes.as_ref()));
        self.timeline_plots().iter().for_each(|plot| page.plot(plot));
        page
    }

    fn percentile_plot(&self, title: &str, side: Side) -> Plot {
        let mut plot = Plot::new(title, ("percentile", Scale::Percentile), LATENCY);
        for (colour, (name, measurement)) in self.measurements().enumerate() {
            let Some(Latency { distribution, count, .. }) = side(measurement) else { continue };
            let odds = |quantile: f64| (1.0 / (1.0 - quantile)).min(*count as f64);
            plot.line(
                &name,
                Pen::solid(colour),
                distribution.iter().map(|it| (odds(it.quantile), it.us)),
            );
        }
        plot
    }

    fn sweep_plot(&self, title: &str, side: Side) -> Plot {
        let mut plot = Plot::new(title, ("IOPS", Scale::Linear), LATENCY);
        for (colour, run) in self.runs.iter().enumerate() {
            // A closed loop's latencies mean something else, so a sweep's peak stays off its line.
            let is_open = |it: &Measurement| it.offered_iops.is_some();
            let has_open = run.measurements.iter().any(is_open);
            let alike = run.measurements.iter().filter(|it| is_open(it) == has_open);
            let points: Vec<_> = alike.filter_map(|it| Some((it.iops, side(it)?))).collect();
            if points.len() > 1 {
                let p50 = points.iter().map(|(iops, times)| (*iops, times.p50_us));
                plot.line(&format!("{}, p50", run.name), Pen::solid(colour), p50);
                let p99 = points.iter().map(|(iops, times)| (*iops, times.p99_us));
                plot.line(&format!("{}, p99", run.name), Pen::dashed(colour), p99);
            }
        }
        plot
    }

    fn timeline_plots(&self) -> [Plot; 4] {
        let time = ("seconds", Scale::Linear);
        let mut plots = [
            Plot::new("Throughput over time", time, ("IOPS", Scale::Linear)),
            Plot::new("Median latency over time", time, LATENCY),
            Plot::new("p99 latency over time", time, LATENCY),
            Plot::new("Greatest latency over time", time, LATENCY),
        ];
        for (colour, (name, measurement)) in self.measurements().enumerate() {
            for (which, plot) in plots.iter_mut().enumerate() {
                let moments = measurement.timeline.iter();
                let points = moments
                    .map(|it| (it.seconds, [it.iops, it.p50_us, it.p99_us, it.max_us][which]));
                plot.line(&name, Pen::solid(colour), points);
            }
        }
        plots
    }
}

/// The reads or the writes of a measurement.
type Side = fn(&Measurement) -> Option<&Latency>;

const LATENCY: (&str, Scale) = ("latency", Scale::Latency);

impl fmt::Display for Results {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.notes().try_for_each(|note| writeln!(formatter, "{note}"))?;
        write!(formatter, "\n{}", self.table())
    }
}
