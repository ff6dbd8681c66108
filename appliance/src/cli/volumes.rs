//! `remora volume`.

use remora_drives::Size;

use super::arguments::VolumeCommand;
use super::output::{Output, is_confirmed, table};
use crate::control::Client;
use crate::error::{Code, Result};
use crate::name;
use crate::requests::{Deleted, NewSize, NewVolume};
use crate::status::VolumeStatus;

pub fn run(client: &Client, command: VolumeCommand, output: Output) -> Result<()> {
    match command {
        VolumeCommand::List => {
            output.show(&client.get::<Vec<VolumeStatus>>("volumes")?, |volumes| {
                match volumes.len() {
                    0 => "There are no volumes. Make one: remora volume create NAME --size SIZE"
                        .into(),
                    _ => volumes.iter().map(describe).collect::<Vec<_>>().join("\n"),
                }
            });
        }
        VolumeCommand::Create { name, size, block_size, which } => {
            let body = NewVolume { array: which.array, size_bytes: size.0, block_size };
            output.show(&client.call("PUT", &path(&name)?, &body)?, describe);
        }
        VolumeCommand::Resize { name, size } => {
            let body = NewSize { size_bytes: size.0 };
            output.show(&client.call("PATCH", &path(&name)?, &body)?, describe);
        }
        VolumeCommand::Delete { name, yes } => {
            if !yes {
                confirm(&client.get(&path(&name)?)?)?;
            }
            let answer: Deleted = client.call("DELETE", &path(&name)?, &())?;
            output.show(&answer, |answer| match answer.deleted {
                true => format!("Deleted {name}."),
                false => format!("There is no volume {name}."),
            });
        }
    }
    Ok(())
}

/// The volume's place in the API.
pub fn path(name: &str) -> Result<String> {
    name::check(name).map_err(|why| Code::Invalid.because(why))?;
    Ok(format!("volumes/{name}"))
}

fn describe(volume: &VolumeStatus) -> String {
    let VolumeStatus { name, array, block_size, nqn, iqn, .. } = volume;
    let size = Size(volume.size_bytes);
    format!("{name}: {size} on {array}, in blocks of {block_size} bytes\n  {nqn}\n  {iqn}")
}

pub fn summary(volumes: &[VolumeStatus]) -> Vec<String> {
    let row = |volume: &VolumeStatus| {
        [
            volume.name.clone(),
            volume.array.clone(),
            Size(volume.size_bytes).to_string(),
            Size(volume.reads.bytes).to_string(),
            Size(volume.writes.bytes).to_string(),
            volume.hosts.len().to_string(),
        ]
    };
    table(["VOLUME", "ARRAY", ">SIZE", ">READ", ">WRITTEN", ">HOSTS"], volumes.iter().map(row))
}

fn confirm(volume: &VolumeStatus) -> Result<()> {
    let (name, size) = (&volume.name, Size(volume.size_bytes));
    match is_confirmed(&format!("Delete {name} ({size}) and all its data, for good?")) {
        true => Ok(()),
        false => Err(Code::Refused.because("nothing was deleted: answer yes, or give --yes")),
    }
}
