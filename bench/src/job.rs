//! What to run: the same settings from flags or from a YAML file.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::units::{List, Rate, Size, Time, as_on_command_line};
use crate::workload::{Pattern, Shape};

const MAX_DEPTH: u16 = 4096;

/// The settings that a user gave.
#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[command(next_help_heading = "Job (also the keys of a job file, with _ for -)")]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The run's name in reports
    #[arg(long)]
    pub name: Option<String>,
    /// Where requests fall [default: uniform]
    #[arg(long)]
    pub pattern: Option<Pattern>,
    /// The size of each request [default: 4KiB]
    #[arg(long, value_name = "SIZE")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub block_size: Option<Size>,
    /// The share of requests that are reads [default: 100]
    #[arg(long, value_name = "PERCENT")]
    pub read_percent: Option<f64>,
    /// Requests in flight on each connection; several make a sweep [default: 32]
    #[arg(long, value_name = "N,...")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub depth: Option<List<u16>>,
    /// NVMe I/O queues or iSCSI sessions [default: 1; in-process, one for each reactor]
    #[arg(long, value_name = "N")]
    pub connections: Option<u16>,
    /// Open loop, at this many requests a second in all; several make a sweep
    #[arg(long, value_name = "IOPS,...")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub rate: Option<List<Rate>>,
    /// Find the peak in closed loop, then offer 10% to 95% of it in open loop
    #[arg(long)]
    pub sweep: bool,
    /// How an open loop spaces its requests [default: even]
    #[arg(long)]
    pub arrivals: Option<Arrivals>,
    /// How long to measure each load [default: 10s]
    #[arg(long, value_name = "TIME")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub duration: Option<Time>,
    /// How long to apply each load before measuring [default: 1s]
    #[arg(long, value_name = "TIME")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub warm_up: Option<Time>,
    /// Use only this much of the volume, from its start [default: all]
    #[arg(long, value_name = "SIZE")]
    #[serde(deserialize_with = "as_on_command_line")]
    pub span: Option<Size>,
    /// Streams, or users of a mix, on each connection [default: 16]
    #[arg(long, value_name = "N")]
    pub streams: Option<u16>,
    /// The skew of the Zipf pattern [default: 0.99]
    #[arg(long, value_name = "S")]
    pub zipf_exponent: Option<f64>,
    /// Write the whole span first
    #[arg(long)]
    pub fill: bool,
    /// Write the whole span first, and check every block read
    #[arg(long)]
    pub verify: bool,
    /// The same seed gives the same requests [default: 1]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
}

/// How an open loop spaces its requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Arrivals {
    /// At equal intervals
    #[default]
    Even,
    /// At random, as from many independent users
    Poisson,
}

/// How hard one measurement presses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Load {
    /// The most requests in flight on each connection.
    pub depth: u16,
    /// Requests a second over all connections, or none for a closed loop.
    pub rate: Option<f64>,
}

/// Settings that are complete and make sense together.
#[derive(Clone, Debug)]
pub struct Job {
    pub name: Option<String>,
    pub shape: Shape,
    pub loads: Vec<Load>,
    /// Whether open loops at shares of the first load's throughput follow it.
    pub sweep: bool,
    pub connections: Option<u16>,
    pub arrivals: Arrivals,
    pub duration: Duration,
    pub warm_up: Duration,
    pub span_bytes: Option<u64>,
    pub fill: bool,
    pub verify: bool,
    pub seed: u64,
}

impl Settings {
    /// These settings, and those of `base` where these are silent.
    pub fn over(self, base: Self) -> Self {
        Self {
            name: self.name.or(base.name),
            pattern: self.pattern.or(base.pattern),
            block_size: self.block_size.or(base.block_size),
            read_percent: self.read_percent.or(base.read_percent),
            depth: self.depth.or(base.depth),
            connections: self.connections.or(base.connections),
            sweep: self.sweep || (base.sweep && self.rate.is_none()),
            rate: self.rate.or(base.rate.filter(|_| !self.sweep)),
            arrivals: self.arrivals.or(base.arrivals),
            duration: self.duration.or(base.duration),
            warm_up: self.warm_up.or(base.warm_up),
            span: self.span.or(base.span),
            streams: self.streams.or(base.streams),
            zipf_exponent: self.zipf_exponent.or(base.zipf_exponent),
            fill: self.fill || base.fill,
            verify: self.verify || base.verify,
            seed: self.seed.or(base.seed),
        }
    }

    /// Fills in the defaults, and checks what can be checked without a target.
    pub fn into_job(self) -> Result<Job> {
        let duration = self.duration.map_or(Duration::from_secs(10), |time| time.0);
        ensure!(duration >= Duration::from_millis(1), "the duration must be 1ms or more");
        ensure!(self.connections != Some(0), "a job needs a connection");
        Ok(Job {
            shape: self.shape()?,
            loads: self.loads()?,
            name: self.name,
            sweep: self.sweep,
            connections: self.connections,
            arrivals: self.arrivals.unwrap_or_default(),
            duration,
            warm_up: self.warm_up.map_or(Duration::from_secs(1), |time| time.0),
            span_bytes: self.span.map(|size| size.0),
            fill: self.fill || self.verify,
            verify: self.verify,
            seed: self.seed.unwrap_or(1),
        })
    }

    fn shape(&self) -> Result<Shape> {
        let usual = Shape::default();
        let shape = Shape {
            pattern: self.pattern.unwrap_or(usual.pattern),
            block_bytes: self.block_size.map_or(usual.block_bytes, |size| size.0),
            read_percent: self.read_percent.unwrap_or(usual.read_percent),
            streams: self.streams.unwrap_or(usual.streams),
            zipf_exponent: self.zipf_exponent.unwrap_or(usual.zipf_exponent),
        };
        ensure!(
            !shape.pattern.is_mix() || (self.block_size.is_none() && self.read_percent.is_none()),
            "the SPC-like mixes choose their own block sizes and read share"
        );
        ensure!((0.0..=100.0).contains(&shape.read_percent), "the read share is from 0 to 100");
        ensure!((0.0..=10.0).contains(&shape.zipf_exponent), "the Zipf exponent is from 0 to 10");
        ensure!(shape.block_bytes > 0, "the block size cannot be zero");
        ensure!(shape.streams > 0, "a job needs a stream");
        Ok(shape)
    }

    fn loads(&self) -> Result<Vec<Load>> {
        let depths = self.depth.as_ref().map_or(&[32][..], |list| &list.0);
        let is_possible = |depth| (1..=MAX_DEPTH).contains(depth);
        ensure!(depths.iter().all(is_possible), "a depth is from 1 to {MAX_DEPTH}");
        ensure!(!self.sweep || self.rate.is_none(), "give either a sweep or rates");
        ensure!(
            depths.len() == 1 || (self.rate.is_none() && !self.sweep),
            "an open loop takes one depth: the most that it may have in flight"
        );
        Ok(match &self.rate {
            None => depths.iter().map(|&depth| Load { depth, rate: None }).collect(),
            Some(List(rates)) => {
                rates.iter().map(|rate| Load { depth: depths[0], rate: Some(rate.0) }).collect()
            }
        })
    }
}

impl Job {
    /// Whether it changes the volume.
    pub fn writes(&self) -> bool {
        self.fill || self.shape.writes()
    }

    /// The depth that its connections must allow.
    pub fn max_depth(&self) -> u16 {
        self.loads.iter().map(|load| load.depth).max().expect("a job has a load")
    }
}
