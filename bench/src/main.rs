//! `remora-bench`: loads, trace replay, latency histograms and reports.
//!
//! ```text
//! job -> workload -> load -> target        run, compare
//!        trace ----> cache's policies      replay
//!        workload -> cache -> disks        paper
//! ```
//!
//! Every command ends in `report`.

mod compare;
mod cores;
mod job;
mod load;
mod paper;
mod replay;
mod report;
mod run;
mod target;
mod terminal;
mod units;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// The appliance's, which runs in this program too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures NVMe/TCP and iSCSI targets, and Remora's cache
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Load a target, and report its throughput and latency
    Run(Box<run::Arguments>),
    /// Overlay the results of earlier runs in one report
    Report(run::Overlay),
    /// Run a block trace through the cache's policies
    Replay(replay::Arguments),
    /// Repeat the SARC paper's experiment on simulated disks
    Paper(paper::Arguments),
    /// Measure Remora beside SPDK and a server that does nothing
    Compare(compare::Arguments),
    #[command(hide = true)]
    Child(compare::Child),
}

impl Command {
    fn execute(self) -> Result<ExitCode> {
        if !matches!(self, Self::Child(_)) {
            terminal::catch_interrupts()?;
            // Before any thread is pinned, so that it is the whole set that is remembered.
            remora_loop::allowed_cores();
        }
        match self {
            Self::Run(arguments) => arguments.execute(),
            Self::Report(arguments) => arguments.execute(),
            Self::Replay(arguments) => arguments.execute(),
            Self::Paper(arguments) => arguments.execute(),
            Self::Compare(arguments) => arguments.execute(),
            Self::Child(child) => return child.execute(),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

fn main() -> ExitCode {
    let status = Command::parse().execute().unwrap_or_else(|error| {
        eprintln!("remora-bench: {error:#}");
        ExitCode::FAILURE
    });
    if terminal::is_interrupted() {
        eprintln!("remora-bench: interrupted");
        return terminal::INTERRUPTED_STATUS.into();
    }
    status
}
