//! `remora-bench paper`: the experiment of Gill and Modha, "SARC: Sequential Prefetching in
//! Adaptive Replacement Cache" (USENIX ATC 2005), at a sixteenth of its size.

mod anomaly;
mod array;
mod experiment;
mod report;
mod setup;

use std::time::Duration;

use anyhow::{Result, ensure};
use remora_cache::PolicyKind;

use crate::report::Output;
use crate::terminal::Progress;
use crate::units::{List, Rate, Time};
use experiment::{Course, Phase};
use report::{Outcome, Results};
use setup::{CONFIGURATIONS, Configuration, LOADS};

/// The warm-up is this many times as long as a phase.
const WARM_UP_PHASES: u32 = 4;

/// The paper keeps its true rates secret. Our peak is the load that keeps the disks this busy
/// under the harder of its two baselines, so that SARC has no say in it.
const PEAK_UTILISATION: f64 = 0.9;
const BASELINES: [PolicyKind; 2] = [PolicyKind::LruTop, PolicyKind::LruBottom];
const FIRST_TRIAL_IOPS: f64 = 500.0;
const TRIALS: usize = 3;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The policies to try; sarc-published is the paper's, and sarc is the appliance's default
    #[arg(long, value_name = "NAME,...", default_value = "sarc-published,lru-top,lru-bottom,sarc")]
    policy: List<PolicyKind>,
    /// The virtual time at each load; the paper has 30m
    #[arg(long, value_name = "TIME", default_value = "5m")]
    phase: Time,
    /// The peak load of each configuration [default: what keeps a baseline's disks 90% busy]
    #[arg(long, value_name = "IOPS,IOPS")]
    peak: Option<List<Rate>>,
    /// The same seed gives the same figures
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn execute(&self) -> Result<()> {
        ensure!(self.phase.0 >= Duration::from_secs(1), "a phase must be 1s or more");
        let peaks = self.peak.as_ref().map(|list| &list.0[..]);
        ensure!(peaks.is_none_or(|peaks| peaks.len() == 2), "give a peak for both configurations");
        self.output.prepare()?;
        let outcome = |(number, configuration): (usize, Configuration)| {
            let peak_iops = match peaks {
                Some(peaks) => peaks[number].0,
                None => self.find_peak(configuration)?,
            };
            let phases: Vec<_> =
                (0..).zip(LOADS).map(|(at, share)| self.phase(at, peak_iops * share)).collect();
            let progress = Progress::new();
            progress.show(|| format!("{}: simulating up to {peak_iops} IOPS", configuration.name));
            let courses = self.simulate(&self.policy.0, configuration, &phases)?;
            Ok(Outcome { configuration, peak_iops, courses })
        };
        let configurations =
            CONFIGURATIONS.into_iter().enumerate().map(outcome).collect::<Result<_>>()?;
        let results = Results { configurations, anomaly: anomaly::curve() };
        self.output.publish(&results, &results, || results.page())
    }

    fn phase(&self, number: usize, iops: f64) -> Phase {
        Phase { iops, duration: self.phase.0 * if number == 0 { WARM_UP_PHASES } else { 1 } }
    }

    /// Utilisation is nearly in proportion to load, so a few corrections find the peak.
    fn find_peak(&self, configuration: Configuration) -> Result<f64> {
        let (progress, mut iops) = (Progress::new(), FIRST_TRIAL_IOPS);
        for _ in 0..TRIALS {
            progress.show(|| format!("{}: trying {iops} IOPS for the peak", configuration.name));
            let courses = self.simulate(
                &BASELINES,
                configuration,
                &[self.phase(0, iops), self.phase(1, iops)],
            )?;
            let per_request =
                |course: &Course| course.phases[1].disk_utilisation / course.phases[1].iops;
            iops = (PEAK_UTILISATION / courses.iter().map(per_request).fold(0.0, f64::max) / 10.0)
                .round()
                * 10.0;
        }
        Ok(iops)
    }

    fn simulate(
        &self,
        policies: &[PolicyKind],
        configuration: Configuration,
        phases: &[Phase],
    ) -> Result<Vec<Course>> {
        std::thread::scope(|scope| {
            let start = |&policy| {
                scope.spawn(move || {
                    experiment::run(policy, configuration.footprint_bytes, phases.into(), self.seed)
                })
            };
            let running: Vec<_> = policies.iter().map(start).collect();
            running
                .into_iter()
                .map(|thread| thread.join().expect("a simulation panicked"))
                .collect()
        })
    }
}
