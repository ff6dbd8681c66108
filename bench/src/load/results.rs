//! What one load came to. These types are the JSON that `run` prints.

use std::fmt::Write;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::tally::Tally;
use crate::job::Load;

/// The names of [`Latency::percentiles`].
pub const PERCENTILES: [&str; 6] = ["p50", "p90", "p99", "p99.9", "p99.99", "max"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Measurement {
    pub depth: u16,
    /// The rate of an open loop.
    pub offered_iops: Option<f64>,
    pub seconds: f64,
    pub iops: f64,
    pub bytes_per_second: f64,
    /// Requests that were due and never answered. Their latency is at least what was recorded.
    pub unfinished: u64,
    pub reads: Option<Latency>,
    pub writes: Option<Latency>,
    pub timeline: Vec<Moment>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Latency {
    pub count: u64,
    pub mean_us: f64,
    pub deviation_us: f64,
    pub p50_us: f64,
    pub p90_us: f64,
    pub p99_us: f64,
    pub p99_9_us: f64,
    pub p99_99_us: f64,
    pub max_us: f64,
    pub distribution: Vec<Step>,
}

/// At least `quantile` of the requests, and exactly `count`, took no more than `us`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Step {
    pub quantile: f64,
    pub us: f64,
    pub count: u64,
}

/// The reads and writes that ended in one interval. With none, the latencies are zero.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Moment {
    /// When the interval ended.
    pub seconds: f64,
    pub iops: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub max_us: f64,
}

fn microseconds_at(histogram: &Histogram<u64>, quantile: f64) -> f64 {
    histogram.value_at_quantile(quantile) as f64 / 1e3
}

impl Measurement {
    /// None if nothing was measured.
    pub(super) fn new(
        load: Load,
        time: Duration,
        total: &Tally,
        timeline: Vec<Moment>,
    ) -> Option<Self> {
        let seconds = time.as_secs_f64();
        let (reads, writes) = (Latency::new(&total.reads), Latency::new(&total.writes));
        (seconds > 0.0 && (reads.is_some() || writes.is_some())).then(|| Self {
            depth: load.depth,
            offered_iops: load.rate,
            seconds,
            iops: total.requests as f64 / seconds,
            bytes_per_second: total.bytes as f64 / seconds,
            unfinished: total.unfinished,
            reads,
            writes,
            timeline,
        })
    }

    /// The latencies of `read` and of `write`, where there were any.
    pub fn latencies(&self) -> impl Iterator<Item = (&'static str, &Latency)> {
        let both = [("read", &self.reads), ("write", &self.writes)];
        both.into_iter().filter_map(|(name, latency)| Some((name, latency.as_ref()?)))
    }
}

impl Latency {
    fn new(histogram: &Histogram<u64>) -> Option<Self> {
        let mut count = 0;
        let steps = histogram.iter_quantiles(5).map(|step| {
            count += step.count_since_last_iteration();
            let us = step.value_iterated_to() as f64 / 1e3;
            Step { quantile: step.quantile_iterated_to(), us, count }
        });
        let at = |quantile| microseconds_at(histogram, quantile);
        (!histogram.is_empty()).then(|| Self {
            count: histogram.len(),
            mean_us: histogram.mean() / 1e3,
            deviation_us: histogram.stdev() / 1e3,
            p50_us: at(0.5),
            p90_us: at(0.9),
            p99_us: at(0.99),
            p99_9_us: at(0.999),
            p99_99_us: at(0.9999),
            max_us: at(1.0),
            distribution: steps.collect(),
        })
    }

    pub fn percentiles(&self) -> [f64; 6] {
        [self.p50_us, self.p90_us, self.p99_us, self.p99_9_us, self.p99_99_us, self.max_us]
    }

    /// HdrHistogram's text form, with values in microseconds.
    pub fn to_hgrm(&self) -> String {
        let mut text = "       Value     Percentile TotalCount 1/(1-Percentile)\n\n".to_owned();
        for Step { quantile, us, count } in &self.distribution {
            let odds = 1.0 / (1.0 - quantile);
            let odds = if odds.is_finite() { format!(" {odds:14.2}") } else { String::new() };
            let _ = writeln!(text, "{us:12.3} {quantile:14.12} {count:10}{odds}");
        }
        let Self { mean_us, deviation_us, max_us, count, .. } = self;
        let _ = writeln!(text, "#[Mean    = {mean_us:12.3}, StdDeviation   = {deviation_us:12.3}]");
        let _ = writeln!(text, "#[Max     = {max_us:12.3}, Total count    = {count:12}]");
        text
    }
}

impl Moment {
    /// The interval with this number, in a measurement that lasts `duration`.
    pub(super) fn new(number: u64, interval: Duration, duration: Duration, tally: &Tally) -> Self {
        let start = interval.mul_f64(number as f64);
        let end = duration.min(start + interval);
        let all = tally.all();
        Self {
            seconds: end.as_secs_f64(),
            iops: tally.requests as f64 / end.saturating_sub(start).as_secs_f64().max(1e-9),
            p50_us: microseconds_at(&all, 0.5),
            p99_us: microseconds_at(&all, 0.99),
            max_us: microseconds_at(&all, 1.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_and_their_text_are_right_to_three_digits() {
        let mut tally = Tally::default();
        (1..=100_000).for_each(|step| tally.reads.record(step * 10).unwrap());
        let latency = Latency::new(&tally.reads).unwrap();
        let wanted = [500.0, 900.0, 990.0, 999.0, 999.9, 1000.0];
        for (found, wanted) in latency.percentiles().into_iter().zip(wanted) {
            assert!((found / wanted - 1.0).abs() < 0.001, "{found} for {wanted}");
        }
        let text = latency.to_hgrm();
        assert!(text.contains("     500.223 0.500000000000      50022           2.00\n"), "{text}");
        assert!(text.contains(" 1.000000000000     100000\n#[Mean"), "{text}");
        assert!(Latency::new(&tally.writes).is_none());
    }
}
