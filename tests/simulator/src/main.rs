//! Runs the fault simulator for as long as asked.

use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use clap::Parser;
use remora_simulator::{Safeguard, Tally};

/// Cuts the power to Remora's cache and RAID on faulty simulated drives, and checks every sector.
#[derive(Parser)]
struct Arguments {
    /// The first seed. By default, the time.
    #[arg(long)]
    seed: Option<u64>,
    /// Go on to further seeds until the power has been cut this often.
    #[arg(long, value_name = "COUNT")]
    cuts: Option<u64>,
    /// Go on to further seeds for this long.
    #[arg(long)]
    seconds: Option<u64>,
    /// Take out a safeguard, to see the simulator notice.
    #[arg(long, value_name = "SAFEGUARD")]
    without: Option<Safeguard>,
    /// Tell everything that happens.
    #[arg(long)]
    verbose: bool,
}

fn main() -> ExitCode {
    let Arguments { seed, cuts, seconds, without, verbose } = Arguments::parse();
    let first = seed.unwrap_or_else(|| {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() * 1_000_000)
    });
    let (began, mut tally, mut failures) = (Instant::now(), Tally::default(), 0);
    for seed in first.. {
        match std::panic::catch_unwind(|| remora_simulator::run(seed, without, verbose)) {
            Ok(Ok(more)) => tally += more,
            Ok(Err(violation)) => {
                println!("{violation}");
                failures += 1;
            }
            Err(_panic) => {
                println!("seed {seed}: panicked");
                failures += 1;
            }
        }
        let is_done = (cuts, seconds) == (None, None)
            || cuts.is_some_and(|cuts| tally.get(Tally::POWER_CUTS) >= cuts)
            || seconds.is_some_and(|seconds| began.elapsed() >= Duration::from_secs(seconds));
        if is_done || failures == 20 {
            let (time, cuts) = (began.elapsed(), tally.get(Tally::POWER_CUTS));
            println!("seeds {first} to {seed}, {cuts} cuts in {time:.0?}: {failures} failed");
            break;
        }
    }
    tally.0.iter().for_each(|(what, count)| println!("{count:>14}  {what}"));
    if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
