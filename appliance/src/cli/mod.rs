//! The commands.

mod arguments;
mod arrays;
mod cache;
mod demonstration;
mod drive_names;
mod drives;
mod events;
mod init;
mod inspect;
mod output;
mod progress;
mod reshapes;
mod serve;
mod setup;
mod status;
mod sweeps;
mod top;
mod volumes;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::control::Client;
use crate::error::{Result, failed_to};
use arguments::{Arguments, Command};
use output::Output;

/// Does what the `remora` program does with this command line, whose first word is its name.
pub fn run(arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>) -> ExitCode {
    let arguments = Arguments::parse_from(arguments);
    let output = Output { json: arguments.json };
    let is_inspection = matches!(arguments.command, Command::Inspect { .. });
    let Err(error) = dispatch(arguments, output) else { return ExitCode::SUCCESS };
    // These have printed what is wrong already, and one JSON document is enough.
    let is_printed = is_inspection || error.code == crate::error::Code::Unhealthy;
    match output.json && !is_printed {
        true => output::print(&serde_json::json!({ "error": error }).to_string()),
        false => output::remark(&format!("error: {error}")),
    }
    ExitCode::from(error.code.exit_status())
}

fn dispatch(Arguments { socket, command, .. }: Arguments, output: Output) -> Result<()> {
    let client = &Client::new(socket.clone());
    match command {
        Command::Serve { config, accept_journal_loss, read_only } => {
            let mut options = remora_raid::Options::default();
            (options.accept_journal_loss, options.read_only) = (accept_journal_loss, read_only);
            serve::serve(config.as_deref(), socket, options, output)
        }
        Command::Init { config, drives } => init::init(&config, &drives, output),
        Command::Check { config } => setup::check(&config, socket, output),
        Command::Create { config, array, force } => {
            setup::create(&config, socket, array, force, output)
        }
        Command::Inspect { drives } => inspect::inspect(drives, output),
        Command::Reload => setup::reload(client, output),
        Command::Status { check } => status::status(client, check, output),
        Command::Events { count } => events::events(client, count, output),
        Command::Top { count } => top::top(client, count, output),
        Command::Volume(command) => volumes::run(client, command, output),
        Command::Array(command) => arrays::run(socket, command, output),
        Command::Drive(command) => drives::run(client, command, output),
        Command::Scrub { stop: true, which, .. } => sweeps::stop_scrub(client, which.array, output),
        Command::Scrub { wait, which, .. } => sweeps::scrub(client, which.array, wait, output),
        Command::RateLimit { rate, which } => sweeps::rate_limit(client, which.array, rate, output),
        Command::Workload => cache::workload(client, output),
        Command::Hint { volume, ranges } => cache::hint(client, &volume, ranges, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "remora", &mut script);
            output::print(&String::from_utf8_lossy(&script));
            Ok(())
        }
        Command::Man { folder } => write_man_pages(&folder),
    }
}

fn write_man_pages(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Arguments::command(), folder))
        .map_err(failed_to(format!("write to {}", folder.display())))
}
