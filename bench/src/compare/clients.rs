//! One turn of load on a server: by our client, or by one that is not ours.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::rows::Row;
use super::servers::Contender;
use super::{floor, process};
use crate::cores::Cores;
use crate::job::{Job, Load, Settings};
use crate::load::Session;
use crate::target::{self, Endpoint, Identity, Needs, Protocol};
use crate::workload::Direction;

/// Stripes move as they are rewritten, and the first write to each page of a `memory:` drive is a
/// page fault. SPDK touches its RAM disks when it starts.
const PASSES_TO_TOUCH_ALL: usize = 6;

/// What one turn measured. `iscsi-perf` measures no latency.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Turn {
    pub iops: f64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
}

pub struct Client<'a> {
    pub row: &'a Row,
    pub core: usize,
    pub duration: Duration,
}

/// The client for this protocol that is not ours.
pub fn independent(protocol: Protocol) -> Result<PathBuf> {
    let name = if protocol == Protocol::Nvme { "spdk_nvme_perf" } else { "iscsi-perf" };
    process::find(name).with_context(|| format!("{name} is not on PATH"))
}

impl Client<'_> {
    /// Writes the whole volume and reads it back, so that what fits in a cache is there.
    pub fn prepare(&self, contender: Contender, address: SocketAddr) -> Result<()> {
        let job = self.job()?;
        // SPDK listens a moment before it has a volume.
        let (began, connect) = (Instant::now(), || self.session(&job, contender, address));
        let mut session = loop {
            match connect() {
                Err(_) if began.elapsed() < Duration::from_secs(5) => {
                    sleep(Duration::from_millis(50))
                }
                session => break session?,
            }
        };
        let passes = if self.row.direction == Direction::Write { PASSES_TO_TOUCH_ALL } else { 1 };
        (0..passes).try_for_each(|_| session.pass(Direction::Write))?;
        session.pass(Direction::Read)
    }

    pub fn turn(&self, contender: Contender, address: SocketAddr, name: &str) -> Result<Turn> {
        let job = self.job()?;
        let (measurement, outcome) =
            self.session(&job, contender, address)?.measure(job.loads[0], name);
        let measurement = outcome.and(measurement.context("nothing was measured"))?;
        let latency = measurement.latencies().next().map(|(_, latency)| latency);
        let (p50_us, p99_us) = latency.map(|it| (it.p50_us, it.p99_us)).unzip();
        Ok(Turn { iops: measurement.iops, p50_us, p99_us })
    }

    /// A turn of `spdk_nvme_perf` or `iscsi-perf`, which count time in whole seconds.
    pub fn independent_turn(&self, address: SocketAddr) -> Result<Turn> {
        let Row { protocol, direction, block_bytes, depth, .. } = *self.row;
        let name = target::discover(&Endpoint::new(protocol, address, None), &Identity::default())?;
        let seconds = self.duration.as_secs_f64().ceil().to_string();
        let mut command = process::child(self.core)?;
        command.arg("exec").arg(independent(protocol)?).args(["-t", &seconds]);
        if protocol == Protocol::Iscsi {
            command.args(["-r", "-m", &depth.to_string(), "-b", &(block_bytes / 512).to_string()]);
            let output = output_of(command.arg(format!("iscsi://{address}/{name}/0")))?;
            return read_iscsi_perf(&output).with_context(|| format!("no result in:\n{output}"));
        }
        let (host, port) = (address.ip(), address.port());
        command.args([
            "-r",
            &format!("trtype:TCP adrfam:IPv4 traddr:{host} trsvcid:{port} subnqn:{name}"),
        ]);
        command.args(["-w", if direction == Direction::Read { "randread" } else { "randwrite" }]);
        command.args(["-q", &depth.to_string(), "-o", &block_bytes.to_string(), "-a", "1", "-L"]);
        let output =
            output_of(command.args(["--no-huge", "-s", "512", "-c", &format!("[{}]", self.core)]))?;
        read_nvme_perf(&output).with_context(|| format!("no result in:\n{output}"))
    }

    fn job(&self) -> Result<Job> {
        // A journal must be full before writes are timed.
        let warm_up = self.duration / if self.row.direction == Direction::Write { 2 } else { 5 };
        let loads = vec![Load { depth: self.row.depth, rate: None }];
        let usual = Settings::default().into_job()?;
        // Each turn asks for other blocks than the last, which a cache might still hold.
        let seed = std::time::UNIX_EPOCH.elapsed()?.subsec_nanos().into();
        Ok(Job { shape: self.row.shape(), loads, duration: self.duration, warm_up, seed, ..usual })
    }

    fn session<'a>(
        &self,
        job: &'a Job,
        contender: Contender,
        address: SocketAddr,
    ) -> Result<Session<'a>> {
        let cores = Cores::Pinned(vec![self.core]);
        let (connections, geometry) = if contender == Contender::Floor {
            floor::connect(address, cores)?
        } else {
            let needs = Needs {
                connections: None,
                depth: self.row.depth,
                cores,
                identity: Identity::default(),
            };
            target::connect(&Endpoint::new(self.row.protocol, address, None), &needs)?
        };
        Session::new(job, connections, geometry)
    }
}

fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "the client ended with {}:\n{text}", output.status);
    Ok(text)
}

/// The number that follows the last `label`.
fn number_after(output: &str, label: &str) -> Option<f64> {
    let rest = output.rsplit_once(label)?.1.trim_start_matches([' ', ':']);
    rest.split(|letter: char| !letter.is_ascii_digit() && letter != '.').next()?.parse().ok()
}

fn read_nvme_perf(output: &str) -> Option<Turn> {
    let [p50_us, p99_us] = [" 50.00000%", " 99.00000%"].map(|label| number_after(output, label));
    Some(Turn { iops: number_after(output, "\nTotal")?, p50_us, p99_us })
}

fn read_iscsi_perf(output: &str) -> Option<Turn> {
    Some(Turn { iops: number_after(output, "iops average")?, p50_us: None, p99_us: None })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_other_clients_results_are_read() {
        let nvme = "Device Information : IOPS MiB/s\nTotal      :  401234.50    1567.32\n\n \
                    50.00000% :    75.093us\n 99.00000% :   130.560us\n 99.90000% :  900.0us\n";
        let wanted = Turn { iops: 401_234.5, p50_us: Some(75.093), p99_us: Some(130.56) };
        assert_eq!(read_nvme_perf(nvme), Some(wanted));
        let iscsi = "iops current 9 (0 MB/s), iops average 9 (0 MB/s)\riops average 1200 (4 MB/s)";
        assert_eq!(read_iscsi_perf(iscsi).map(|turn| turn.iops), Some(1200.0));
        assert_eq!(read_nvme_perf("No valid NVMe controllers"), None);
    }
}
