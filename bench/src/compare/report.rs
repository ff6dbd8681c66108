//! The comparison's tables. A ratio is taken within each round, since the machine drifts.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::clients::Turn;
use super::rows::{Backing, Row};
use super::servers::Contender::{self, Floor, Remora, Spdk};
use crate::report::{self, Page, Table};
use crate::units::{grouped, latency};

#[derive(Debug, Serialize)]
pub struct Results {
    machine: String,
    server_core: usize,
    client_core: usize,
    turn_seconds: f64,
    client: &'static str,
    pub rows: Vec<Outcome>,
}

#[derive(Debug, Serialize)]
pub struct Outcome {
    name: &'static str,
    work: &'static str,
    spdk_exports: &'static str,
    /// Only in the JSON, for the scripts that read it.
    aim: f64,
    remora_over_spdk: Option<Spread>,
    remora_over_floor: Option<Spread>,
    floor_over_spdk: Option<Spread>,
    series: Vec<Series>,
}

/// One server's turns, a round each.
#[derive(Debug, Serialize)]
pub struct Series {
    pub server: Contender,
    pub turns: Vec<Turn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
struct Spread {
    median: f64,
    least: f64,
    most: f64,
    /// The first and the third.
    quartiles: [f64; 2],
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let (least, most) = (*values.first()?, *values.last()?);
        let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
        let quarter = (values.len() - 1) / 4;
        let quartiles = [values[quarter], values[values.len() - 1 - quarter]];
        Some(Self { median, least, most, quartiles })
    }
}

fn turns(all: &[Series], server: Contender) -> impl Iterator<Item = &Turn> {
    all.iter().filter(move |series| series.server == server).flat_map(|series| &series.turns)
}

fn cell(spread: Option<Spread>, write: fn(f64) -> String) -> String {
    let text = |Spread { median, quartiles: [lower, upper], .. }| {
        format!("{} ({}–{})", write(median), write(lower), write(upper))
    };
    spread.map(text).unwrap_or_default()
}

impl Outcome {
    pub fn new(row: &Row, series: Vec<Series>) -> Self {
        let ratio = |one, other| {
            let pairs = turns(&series, one).zip(turns(&series, other));
            Spread::of(pairs.map(|(one, other)| one.iops / other.iops))
        };
        Self {
            name: row.name,
            work: row.title,
            spdk_exports: if row.backing == Backing::Raid5f { "raid5f" } else { "RAM disk" },
            aim: row.aim,
            remora_over_spdk: ratio(Remora, Spdk),
            remora_over_floor: ratio(Remora, Floor),
            floor_over_spdk: ratio(Floor, Spdk),
            series,
        }
    }
}

impl Results {
    pub fn new([server_core, client_core]: [usize; 2], turn: Duration, independent: bool) -> Self {
        let client = if independent { "spdk_nvme_perf and iscsi-perf" } else { "remora-bench" };
        let (machine, turn_seconds) = (report::machine(), turn.as_secs_f64());
        Self { machine, server_core, client_core, turn_seconds, client, rows: Vec::new() }
    }

    fn conditions(&self) -> String {
        let Self { machine, server_core, client_core, turn_seconds, client, rows } = self;
        let rounds = rows.first().map_or(0, |row| turns(&row.series, Remora).count());
        let lacks_spdk = rows.iter().any(|row| row.remora_over_spdk.is_none());
        format!(
            "{machine}. Servers on core {server_core}, {client} on core {client_core}. \
             The median (and quartiles) of {rounds} rounds of {turn_seconds} s.{}",
            if lacks_spdk { " SPDK is LEFT OUT where its target is not on PATH." } else { "" }
        )
    }

    fn tables(&self) -> [Table; 2] {
        let numbers = ["Remora / SPDK", "do-nothing / SPDK", "Remora / do-nothing"];
        let mut ratios = Table::new(&["work", "SPDK exports"], &numbers);
        let mut figures = Table::new(&["work", "server"], &["IOPS", "p50", "p99"]);
        for row in &self.rows {
            let all = [row.remora_over_spdk, row.floor_over_spdk, row.remora_over_floor];
            let [ours, limit, share] = all.map(|ratio| cell(ratio, |it| format!("{it:.2}")));
            ratios.push([row.work.into(), row.spdk_exports.into(), ours, limit, share]);

            let mut work = row.work;
            for server in [Remora, Spdk, Floor] {
                let spread = |value: fn(&Turn) -> Option<f64>| {
                    Spread::of(turns(&row.series, server).filter_map(value))
                };
                let Some(iops) = spread(|turn| Some(turn.iops)) else { continue };
                let times = [spread(|turn| turn.p50_us), spread(|turn| turn.p99_us)];
                let [p50, p99] =
                    times.map(|it| it.map(|it| latency(it.median)).unwrap_or_default());
                figures.push([
                    std::mem::take(&mut work).into(),
                    server.name().into(),
                    cell(Some(iops), grouped),
                    p50,
                    p99,
                ]);
            }
        }
        [ratios, figures]
    }

    pub fn page(&self) -> Page {
        let mut page = Page::new("Remora beside SPDK");
        page.paragraph(&self.conditions());
        self.tables().iter().for_each(|table| page.table(table));
        page
    }
}

impl fmt::Display for Results {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [ratios, figures] = self.tables();
        write!(formatter, "{}\n\n{ratios}\n{figures}", self.conditions())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_the_median_of_the_rounds_ratios() {
        let series = |server, iops: [f64; 3]| Series {
            server,
            turns: iops.map(|iops| Turn { iops, p50_us: None, p99_us: None }).into(),
        };
        let both = vec![series(Spdk, [100.0, 400.0, 200.0]), series(Remora, [110.0, 400.0, 300.0])];
        let outcome = Outcome::new(&super::super::rows::find("hit-32").unwrap(), both);
        let expected = Spread { median: 1.1, least: 1.0, most: 1.5, quartiles: [1.0, 1.5] };
        assert_eq!(outcome.remora_over_spdk, Some(expected));
        assert_eq!(outcome.remora_over_floor, None);

        let mut results = Results::new([0, 1], Duration::from_secs(1), false);
        results.rows.push(outcome);
        let printed = results.to_string();
        assert!(printed.contains("1.10 (1.00–1.50)") && !printed.contains("1.15"), "{printed}");
        assert_eq!(serde_json::to_value(&results).unwrap()["rows"][0]["aim"], 1.15);
    }
}
