//! `remora-bench compare`: Remora, SPDK and a server that does nothing take turns on one core.

mod clients;
mod floor;
mod process;
mod report;
mod rows;
mod servers;

use anyhow::{Context, Result, ensure};
use remora_loop::allowed_cores;

pub use process::Child;

use crate::cores::{self, Cores};
use crate::report::Output;
use crate::target::Protocol;
use crate::terminal::is_interrupted;
use crate::units::{List, Time};
use clients::Client;
use report::{Outcome, Results, Series};
use rows::{ROWS, Row};
use servers::{Contender, Server};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// hit-1, hit-32, hit-120, hit-128k, miss, stripe-write, small-write or iscsi [default: all]
    #[arg(value_name = "ROW", value_parser = rows::find)]
    rows: Vec<Row>,
    /// How many turns each server gets in each row
    #[arg(long, value_name = "N", default_value_t = 21)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// The length of a turn
    #[arg(long, value_name = "TIME", default_value = "200ms")]
    duration: Time,
    /// The servers' core and the client's [default: the first two allowed]
    #[arg(long, value_name = "N,N")]
    cores: Option<List<usize>>,
    /// Take the load from spdk_nvme_perf and iscsi-perf, so that no gain rests on our own client
    #[arg(long)]
    independent: bool,
    #[command(flatten)]
    output: Output,
}

impl Arguments {
    pub fn execute(&self) -> Result<()> {
        let rows = if self.rows.is_empty() { &ROWS[..] } else { &self.rows };
        let cores = self.cores()?;
        ensure!(self.duration.0.as_millis() >= 1, "a turn must be 1ms or more");
        for row in rows.iter().filter(|_| self.independent) {
            clients::independent(row.protocol)?;
        }
        self.output.prepare()?;
        // The thread that gathers the figures stays off the servers' core too.
        cores::pin(cores[1])?;
        let mut results = Results::new(cores, self.duration.0, self.independent);
        let outcome = rows.iter().take_while(|_| !is_interrupted()).try_for_each(|row| {
            results.rows.push(self.compare(row, cores).context(row.title)?);
            anyhow::Ok(())
        });
        if !results.rows.is_empty() {
            self.output.publish(&results, &results, || results.page())?;
        }
        if is_interrupted() { Ok(()) } else { outcome }
    }

    fn cores(&self) -> Result<[usize; 2]> {
        let usual = || allowed_cores().into_iter().take(2).collect();
        let cores = self.cores.clone().map_or_else(usual, |list| list.0);
        Cores::pinned(cores.clone())?;
        cores.try_into().ok().context("a comparison needs two cores: the servers' and the client's")
    }

    fn contenders(&self, row: &Row) -> impl Iterator<Item = Contender> {
        let has_spdk = servers::spdk_target(row.protocol).is_some();
        // Only our own client can do without the admin queue that the floor lacks.
        let has_floor = row.protocol == Protocol::Nvme && !self.independent;
        let all =
            [(Contender::Remora, true), (Contender::Spdk, has_spdk), (Contender::Floor, has_floor)];
        all.into_iter().filter_map(|(contender, takes_part)| takes_part.then_some(contender))
    }

    fn compare(&self, row: &Row, [server_core, core]: [usize; 2]) -> Result<Outcome> {
        let client = Client { row, core, duration: self.duration.0 };
        let mut entrants = Vec::new();
        for contender in self.contenders(row) {
            let mut server =
                Server::start(contender, row, server_core).context(contender.name())?;
            server
                .process
                .during(|| client.prepare(contender, server.address))
                .context(contender.name())?;
            entrants.push((server, Series { server: contender, turns: Vec::new() }));
        }
        for round in 1..=self.rounds {
            for (Server { contender, address, process, .. }, series) in &mut entrants {
                let name = format!("{}, round {round}, {}", row.title, contender.name());
                let turn = process.during(|| match self.independent {
                    true => client.independent_turn(*address),
                    false => client.turn(*contender, *address, &name),
                });
                ensure!(!is_interrupted(), "it was not finished");
                series.turns.push(turn.context(contender.name())?);
            }
            // So that none always follows the same other.
            entrants.reverse();
        }
        Ok(Outcome::new(row, entrants.into_iter().map(|(_, series)| series).collect()))
    }
}
