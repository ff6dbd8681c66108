//! `remora array`.

use std::path::{Path, PathBuf};

use remora_raid::Destruction;

use super::arguments::ArrayCommand;
use super::output::{Output, is_confirmed, remark};
use super::reshapes;
use crate::appliance::destroy_array;
use crate::config::Config;
use crate::control::Client;
use crate::error::{Code, Error, Result};
use crate::requests::{ArrayEntry, ArrayNames, DestroyArray, GrowArray};
use crate::status::VolumeStatus;

pub fn run(socket: Option<PathBuf>, command: ArrayCommand, output: Output) -> Result<()> {
    match command {
        ArrayCommand::Grow { drives, force, wait, which } => {
            let request = GrowArray { array: which.array, drives, force };
            reshapes::grow(&Client::new(socket), request, wait, output)
        }
        ArrayCommand::Destroy { config, yes, which } => {
            let (name, destruction) = match config {
                Some(path) => destroy_listed(&path, socket, which.array, yes)?,
                None => destroy_running(&Client::new(socket), which.array, yes)?,
            };
            report(&name, &destruction, output)
        }
    }
}

fn destroy_running(
    client: &Client,
    named: Option<String>,
    yes: bool,
) -> Result<(String, Destruction)> {
    let volumes: Vec<VolumeStatus> = client.get("volumes").map_err(|mut error| {
        error.message += ". With no appliance, run `remora array destroy CONFIG`";
        error
    })?;
    let ArrayNames { running, uncreated } = client.get("arrays")?;
    // One that was just destroyed counts, or the same command again would take the next.
    let name = choose(running.iter().chain(&uncreated).collect(), named)?;
    let volumes = volumes.iter().filter(|volume| volume.array == name).count();
    confirm(&format!("array {name} and its volumes ({volumes})"), yes)?;
    let request = DestroyArray { array: name.clone(), configured_as: None };
    Ok((name, client.call("POST", "arrays/destroy", &request)?))
}

/// An appliance that has the array does it, and otherwise the drives are opened here.
fn destroy_listed(
    path: &Path,
    socket: Option<PathBuf>,
    named: Option<String>,
    yes: bool,
) -> Result<(String, Destruction)> {
    let config = Config::load(path)?;
    let name = choose(config.arrays.iter().map(|array| &array.name.value).collect(), named)?;
    let array = config.array(&name).expect("it was chosen from these");
    confirm(&format!("array {name} and all its volumes"), yes)?;
    let request = DestroyArray { array: name.clone(), configured_as: Some(ArrayEntry::of(array)) };
    let client = Client::new(socket.or(Some(config.control.socket.clone())));
    let answer = client.answers().then(|| client.call("POST", "arrays/destroy", &request));
    let destruction = match answer {
        None | Some(Err(Error { code: Code::NotFound, .. })) => destroy_array(&config, array)?,
        Some(answer) => answer?,
    };
    Ok((name, destruction))
}

fn choose(names: Vec<&String>, named: Option<String>) -> Result<String> {
    let listed = names.iter().map(|name| name.as_str()).collect::<Vec<_>>().join(", ");
    match (named, &names[..]) {
        (Some(name), _) if names.contains(&&name) => Ok(name),
        (Some(name), _) => {
            Err(Code::NotFound.because(format!("there is no array {name:?}: there is {listed}")))
        }
        (None, [only]) => Ok((*only).clone()),
        (None, _) => Err(Code::Invalid
            .because(format!("there are several arrays: choose from {listed} with --array"))),
    }
}

fn confirm(what: &str, yes: bool) -> Result<()> {
    match yes || is_confirmed(&format!("Destroy {what}, for good?")) {
        true => Ok(()),
        false => Err(Code::Refused.because("nothing was destroyed: answer yes, or give --yes")),
    }
}

fn report(name: &str, destruction: &Destruction, output: Output) -> Result<()> {
    output.show(destruction, |Destruction { cleared, not_cleared, .. }| {
        not_cleared.iter().for_each(|why| remark(&format!("warning: {why}")));
        format!(
            "Destroyed {name}, and cleared the labels of {} drives. Their data is not overwritten.\n\
             Take the array out of the configuration, or run `remora create` again.",
            cleared.len()
        )
    });
    match destruction.not_cleared.is_empty() {
        true => Ok(()),
        false => Err(Code::Unhealthy.because(
            "some drives may still have its label, and then need --force to be used again",
        )),
    }
}
