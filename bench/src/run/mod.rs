//! `remora-bench run`: each job on each target.

mod report;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use report::Overlay;

use crate::cores::Cores;
use crate::job::{Job, Load, Settings};
use crate::load::Session;
use crate::report::Output;
use crate::target::{self, Address, Identity, Local, Needs};
use crate::terminal::is_interrupted;
use crate::units::List;
use crate::workload::Direction;
use report::{Results, Run};

/// The open loops of a sweep, as shares of the peak.
const SWEEP: [f64; 7] = [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95];

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// nvme://HOST[:PORT][/NQN[/NAMESPACE]] or iscsi://HOST[:PORT][/IQN[/LUN]]; or an appliance of
    /// its own, as local:nvme, local:iscsi or, with no network, local:stack
    #[arg(value_name = "TARGET", default_value = "local:nvme")]
    targets: Vec<Address>,
    /// A YAML job, which flags override; repeat it for several
    #[arg(long = "job", short, value_name = "FILE")]
    jobs: Vec<PathBuf>,
    /// Let the job DESTROY the data on a volume that is not temporary
    #[arg(long)]
    allow_writes: bool,
    /// The configuration of local targets, whose first volume is loaded [default: temporary files]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Pin one polling thread to each of these cores
    #[arg(long, value_name = "N,...")]
    cores: Option<List<usize>>,
    /// The NQN or IQN to connect as
    #[arg(long, value_name = "NAME")]
    host_name: Option<String>,
    /// A file with the host's DH-HMAC-CHAP key, or with USER:SECRET for CHAP
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn execute(&self) -> Result<()> {
        let jobs = self.jobs()?;
        self.check(&jobs)?;
        self.output.prepare()?;
        let mut results = Results::default();
        let outcome = self.targets.iter().try_for_each(|address| {
            self.run_target(address, &jobs, &mut results.runs).with_context(|| address.to_string())
        });
        results.runs.retain(|run| !run.measurements.is_empty());
        if results.runs.is_empty() {
            return outcome.and(Err(anyhow::anyhow!("nothing was measured")));
        }
        outcome.and(results.publish(&self.output))
    }

    fn jobs(&self) -> Result<Vec<Job>> {
        if self.jobs.is_empty() {
            return Ok(vec![self.settings.clone().into_job()?]);
        }
        let from_file = |path: &PathBuf| {
            let settings = self.settings.clone().over(remora::load_yaml(path)?);
            settings.into_job().with_context(|| path.display().to_string())
        };
        self.jobs.iter().map(from_file).collect()
    }

    /// Refuses before the first target is touched.
    fn check(&self, jobs: &[Job]) -> Result<()> {
        let is_local = |address: &Address| matches!(address, Address::Local(_));
        ensure!(
            self.config.is_none() || self.targets.iter().any(is_local),
            "--config is for local:nvme, local:iscsi and local:stack"
        );
        for address in self.targets.iter().filter(|address| !self.is_temporary(address)) {
            ensure!(
                self.allow_writes || !jobs.iter().any(Job::writes),
                "this job writes, and would destroy the data on {address}: \
                 add --allow-writes if that is what you want"
            );
        }
        Ok(())
    }

    fn is_temporary(&self, address: &Address) -> bool {
        matches!(address, Address::Local(_)) && self.config.is_none()
    }

    fn run_target(&self, address: &Address, jobs: &[Job], runs: &mut Vec<Run>) -> Result<()> {
        let secret = self.secret_file.as_deref().map(read_secret).transpose()?;
        let identity = Identity { name: self.host_name.clone(), secret };
        let cores = self.cores.clone().map(|cores| Cores::pinned(cores.0)).transpose()?;
        for job in jobs.iter().take_while(|_| !is_interrupted()) {
            let needs = |usual_cores| Needs {
                connections: job.connections,
                depth: job.max_depth(),
                cores: cores.clone().unwrap_or(usual_cores),
                identity: identity.clone(),
            };
            let local;
            let (connections, geometry) = match address {
                Address::Outside(endpoint) => target::connect(endpoint, &needs(Cores::Any))?,
                Address::Local(way) => {
                    local = Local::start(self.config.as_deref())?;
                    local.connect(*way, &needs(local.free_cores()?))?
                }
            };
            let count = connections.count();
            let mut session = Session::new(job, connections, geometry)?;
            // What was never written is read as zeros, and no drive is asked.
            if job.fill || self.is_temporary(address) {
                session.pass(Direction::Write)?;
            }
            let mut run =
                Run::new(job, address, self.targets.len() > 1, count, session.span_bytes());
            let outcome = measure_all(job, &mut session, &mut run);
            run.failure = outcome.as_ref().err().map(|error| format!("{error:#}"));
            runs.push(run);
            outcome?;
        }
        Ok(())
    }
}

fn read_secret(path: &Path) -> Result<String> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').trim().to_owned())
}

fn measure_all(job: &Job, session: &mut Session<'_>, run: &mut Run) -> Result<()> {
    let mut measure = |load: Load| {
        if is_interrupted() {
            return Ok(None);
        }
        let name = format!("{}, {}", run.name, report::describe(load));
        let (measurement, outcome) = session.measure(load, &name);
        let iops = measurement.as_ref().map(|measurement| measurement.iops);
        run.measurements.extend(measurement);
        outcome.map(|()| iops)
    };
    for &load in &job.loads {
        if let Some(peak) = measure(load)?.filter(|_| job.sweep) {
            for share in SWEEP {
                measure(Load { rate: Some((peak * share).round().max(1.0)), ..load })?;
            }
        }
    }
    Ok(())
}
