//! `remora-bench replay`: one pass over a trace, through many caches at once.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use crossbeam_channel::Sender;
use remora_cache::{Layout, PolicyKind, Replay, Settings};
use remora_traces::{Direction, Format, Request, Trace};
use serde::Serialize;

use crate::report::{Output, Page, Pen, Plot, Scale, Table};
use crate::terminal::{Progress, is_interrupted};
use crate::units::{GIB, KIB, List, MIB, Size, grouped};

/// Enough that a cache's directory is warm in the processor for most of each batch.
const BATCH_REQUESTS: usize = 32_768;
const LEAST_SHARD_BYTES: u64 = 256 * KIB;
const MOST_CACHE_BYTES: u64 = 1024 * GIB;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The trace: plain, gzip, xz, bzip2 or zstd; - for standard input
    trace: PathBuf,
    /// What its fields are
    #[arg(long)]
    format: Format,
    /// The sizes of cache to try
    #[arg(long, value_name = "SIZE,...", default_value = "16MiB,64MiB,256MiB,1GiB")]
    cache: List<Size>,
    /// The policies to try
    #[arg(long, value_name = "NAME,...", default_value = "sarc", long_help = policies_help())]
    policy: List<PolicyKind>,
    /// The numbers of shards to try
    #[arg(long, value_name = "N,...", default_value = "1")]
    shards: List<u16>,
    /// The tracks of 32 KiB in a stripe, on whose borders read-ahead ends: the SARC paper's g
    #[arg(long, value_name = "N", default_value_t = Layout::default().stripe_tracks)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1024))]
    stripe_tracks: u32,
    #[command(flatten)]
    output: Output,
}

fn policies_help() -> String {
    let names: Vec<_> = PolicyKind::ALL.iter().map(|policy| policy.name()).collect();
    format!("The policies to try: {}", names.join(", "))
}

/// One cache's result.
#[derive(Debug, Serialize)]
struct Outcome {
    policy: PolicyKind,
    cache_bytes: u64,
    shards: u32,
    reads: u64,
    read_misses: u64,
    read_miss_ratio: f64,
    staged_bytes: u64,
}

/// What was read of the trace.
#[derive(Debug, Default, Serialize)]
struct Totals {
    requests: u64,
    writes: u64,
    /// Records that were neither reads nor writes, or had no length.
    skipped: u64,
    read_bytes: u64,
}

#[derive(Debug, Serialize)]
struct Results<'a> {
    #[serde(flatten)]
    totals: &'a Totals,
    /// With just one cache, its figures are also at the top.
    #[serde(flatten)]
    only: Option<&'a Outcome>,
    results: &'a [Outcome],
}

impl Arguments {
    pub fn execute(&self) -> Result<()> {
        let caches = self.caches()?;
        self.output.prepare()?;
        let (name, began) = (self.trace.display().to_string(), Instant::now());
        let (totals, outcomes) = self.replay(&caches).context(name.clone())?;
        let rate = grouped(totals.requests as f64 / began.elapsed().as_secs_f64());
        eprintln!("Replayed {rate} requests a second.");

        let only = outcomes.first().filter(|_| outcomes.len() == 1);
        let (summary, table) = (totals.summary(), table(&outcomes, &totals));
        let results = Results { totals: &totals, only, results: &outcomes };
        self.output.publish(&results, format!("{summary}\n\n{table}"), || {
            let mut page = Page::new(&format!("Replay of {name}"));
            page.paragraph(&summary);
            page.plot(
                &self.curves("Read miss ratio", "misses per read", &outcomes, |it| {
                    it.read_miss_ratio
                }),
            );
            page.plot(
                &self.curves("Data staged", "MiB", &outcomes, |it| {
                    it.staged_bytes as f64 / MIB as f64
                }),
            );
            page.table(&table);
            page
        })
    }

    /// Every combination, with those of one curve together.
    fn caches(&self) -> Result<Vec<(Settings, Layout)>> {
        let mut sizes = self.cache.0.clone();
        sizes.sort();
        let mut caches = Vec::new();
        for &policy in &self.policy.0 {
            for &shards in &self.shards.0 {
                ensure!((1..=256).contains(&shards), "a cache has from 1 to 256 shards");
                let (least, most) =
                    (Size(LEAST_SHARD_BYTES * u64::from(shards)), Size(MOST_CACHE_BYTES));
                for size in &sizes {
                    ensure!((least..=most).contains(size), "{size} is not from {least} to {most}");
                    let layout = Layout {
                        shards: shards.into(),
                        stripe_tracks: self.stripe_tracks,
                        ..Layout::default()
                    };
                    caches.push((Settings::new(size.0, policy), layout));
                }
            }
        }
        Ok(caches)
    }

    /// This thread reads the trace, and the others share the caches.
    fn replay(&self, caches: &[(Settings, Layout)]) -> Result<(Totals, Vec<Outcome>)> {
        let trace = Trace::open(&self.trace, self.format)?;
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            let start = |share| {
                let (sender, batches) = crossbeam_channel::bounded(4);
                (sender, scope.spawn(move || run_caches(share, batches.into_iter())))
            };
            let (senders, running): (Vec<_>, Vec<_>) =
                caches.chunks(caches.len().div_ceil(threads)).map(start).unzip();
            let totals = feed(trace, senders)?;
            let outcomes = running.into_iter().flat_map(|it| it.join().expect("a cache panicked"));
            Ok((totals, outcomes.collect()))
        })
    }

    fn curves(
        &self,
        title: &str,
        unit: &'static str,
        outcomes: &[Outcome],
        value: fn(&Outcome) -> f64,
    ) -> Plot {
        let mut plot = Plot::new(title, ("cache", Scale::Bytes), (unit, Scale::Linear));
        for (colour, curve) in outcomes.chunks(self.cache.0.len()).enumerate() {
            let name = match curve[0] {
                Outcome { policy, shards: 1, .. } => policy.to_string(),
                Outcome { policy, shards, .. } => format!("{policy}, {shards} shards"),
            };
            plot.line(
                &name,
                Pen::solid(colour),
                curve.iter().map(|it| (it.cache_bytes as f64, value(it))),
            );
        }
        plot
    }
}

fn feed(mut trace: Trace, senders: Vec<Sender<Arc<[Request]>>>) -> Result<Totals> {
    let (progress, mut totals) = (Progress::new(), Totals::default());
    while !is_interrupted() {
        let requests = std::iter::from_fn(|| trace.next_request().transpose());
        let batch = requests.take(BATCH_REQUESTS).collect::<Result<Arc<[_]>>>()?;
        for request in batch.iter() {
            match request.direction {
                Direction::Read => totals.read_bytes += request.range.length,
                Direction::Write => totals.writes += 1,
            }
        }
        totals.requests += batch.len() as u64;
        senders.iter().try_for_each(|sender| sender.send(batch.clone()))?;
        progress.show(|| format!("{} requests", grouped(totals.requests as f64)));
        if batch.len() < BATCH_REQUESTS {
            break;
        }
    }
    ensure!(totals.requests > 0, "it has no read or write: is the format right?");
    Ok(Totals { skipped: trace.skipped(), ..totals })
}

fn run_caches(
    caches: &[(Settings, Layout)],
    batches: impl Iterator<Item = Arc<[Request]>>,
) -> Vec<Outcome> {
    let mut replays: Vec<_> =
        caches.iter().map(|&(settings, layout)| Replay::with_settings(settings, layout)).collect();
    for batch in batches {
        for replay in &mut replays {
            for &Request { device, direction, range } in batch.iter() {
                match direction {
                    Direction::Read => _ = replay.read(device, range),
                    Direction::Write => replay.write(device, range),
                }
            }
        }
    }
    let outcome = |(replay, (settings, _)): (&Replay, &(Settings, Layout))| {
        let statistics = replay.statistics();
        Outcome {
            policy: settings.policy,
            cache_bytes: settings.size_bytes,
            shards: statistics.shards,
            reads: statistics.read_hits + statistics.read_misses,
            read_misses: statistics.read_misses,
            read_miss_ratio: statistics.read_miss_ratio(),
            staged_bytes: statistics.staging.bytes(),
        }
    };
    replays.iter().zip(caches).map(outcome).collect()
}

impl Totals {
    fn summary(&self) -> String {
        let [reads, writes, skipped] =
            [self.requests - self.writes, self.writes, self.skipped].map(|it| grouped(it as f64));
        let others =
            if self.skipped > 0 { &format!(" {skipped} other records were skipped.") } else { "" };
        format!("{reads} reads of {} in all, and {writes} writes.{others}", Size(self.read_bytes))
    }
}

fn table(outcomes: &[Outcome], totals: &Totals) -> Table {
    let numbers = ["shards", "cache", "read miss ratio", "MiB staged", "staged / read"];
    let mut table = Table::new(&["policy"], &numbers);
    for outcome in outcomes {
        let staged = outcome.staged_bytes as f64;
        table.push([
            outcome.policy.to_string(),
            outcome.shards.to_string(),
            Size(outcome.cache_bytes).to_string(),
            format!("{:.4}", outcome.read_miss_ratio),
            grouped(staged / MIB as f64),
            format!("{:.2}", staged / totals.read_bytes.max(1) as f64),
        ]);
    }
    table
}
