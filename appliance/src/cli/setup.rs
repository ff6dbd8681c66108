//! `check`, `create` and `reload`: the commands that act on a configuration.

use std::path::{Path, PathBuf};

use super::output::{Output, remark};
use crate::appliance::create_array;
use crate::config::{Array, Config};
use crate::control::Client;
use crate::error::{Code, Result};
use crate::preflight::{self, Running};
use crate::requests::{Accepted, ArrayEntry, CreateArray};
use crate::status::ArrayStatus;

pub fn check(path: &Path, socket: Option<PathBuf>, output: Output) -> Result<()> {
    let config = Config::load(path)?;
    let warnings = preflight::check(&config, socket.as_ref().unwrap_or(&config.control.socket))?;
    show(&Accepted { warnings }, &format!("{} is valid.", path.display()), output);
    Ok(())
}

pub fn reload(client: &Client, output: Output) -> Result<()> {
    show(&client.call("POST", "reload", &())?, "Reloaded.", output);
    Ok(())
}

fn show(accepted: &Accepted, verdict: &str, output: Output) {
    output.show(accepted, |accepted| {
        accepted.warnings.iter().for_each(|warning| remark(&format!("warning: {warning}")));
        verdict.to_owned()
    });
}

pub fn create(
    path: &Path,
    socket: Option<PathBuf>,
    only: Option<String>,
    force: bool,
    output: Output,
) -> Result<()> {
    let mut config = Config::load(path)?;
    if let Some(name) = only {
        config.arrays.value.retain(|array| array.name.value == name);
        if config.arrays.is_empty() {
            return Err(Code::NotFound.because(format!("{} has no array {name}", path.display())));
        }
    }
    let socket = socket.unwrap_or(config.control.socket.clone());
    let running = Running::at(&socket).filter(|it| it.status.is_some());
    let mut arrays: Vec<&Array> = config.arrays.iter().filter(|it| !it.is_in_memory()).collect();
    // Beside a running appliance, the new arrays are meant. With --force nothing is guessed.
    let is_served = |array: &&Array| {
        running.as_ref().is_some_and(|it| array.drives.iter().any(|drive| it.has_open(drive)))
    };
    if !force && !arrays.iter().all(is_served) {
        arrays.retain(|array| !is_served(array));
    }
    let (client, mut next) = (Client::new(Some(socket)), None);
    for &array in &arrays {
        if running.is_none() {
            create_array(&config, array, force)?;
            next = Some(format!("remora serve {}", path.display()));
        } else if !is_created_by_appliance(&client, array, force)
            .map_err(|why| config.blame(&array.name, why))?
        {
            create_array(&config, array, force)?;
            next = Some("remora reload".into());
        }
    }
    let created: Vec<&str> = arrays.iter().map(|array| array.name.as_str()).collect();
    output.show(&serde_json::json!({ "created": created }), |_| match (created.join(", "), next) {
        _ if created.is_empty() => {
            "There is nothing to format: arrays in memory start blank.".into()
        }
        (names, Some(next)) => format!("Created {names}. Next: {next}"),
        (names, None) => format!("Created {names}, and the appliance has taken that up."),
    });
    Ok(())
}

/// An appliance that has read this entry formats the drives itself, and serves the array at once.
fn is_created_by_appliance(client: &Client, array: &Array, force: bool) -> Result<bool> {
    let configured_as = Some(ArrayEntry::of(array));
    let request = CreateArray { array: array.name.value.clone(), force, configured_as };
    match client.call::<ArrayStatus>("POST", "arrays/create", &request) {
        Err(error) if error.code == Code::NotFound => Ok(false),
        answer => answer.map(|_| true),
    }
}
