//! `check`, `create` and `reload`: the commands that act on a configuration.

use std::path::{Path, PathBuf};

use super::output::{Output, remark};
use crate::config::Config;
use crate::control::Client;
use crate::error::{Code, Result};
use crate::preflight;
use crate::requests::Accepted;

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

pub fn create(path: &Path, only: Option<String>, force: bool, output: Output) -> Result<()> {
    let mut config = Config::load(path)?;
    if let Some(name) = only {
        config.arrays.value.retain(|array| array.name.value == name);
        if config.arrays.is_empty() {
            return Err(Code::NotFound.because(format!("{} has no array {name}", path.display())));
        }
    }
    let created = crate::appliance::create(&config, force)?;
    output.show(&serde_json::json!({ "created": created }), |_| match &created[..] {
        [] => "There is nothing to format: arrays in memory start blank.".into(),
        names => format!("Created {}. Next: remora serve {}", names.join(", "), path.display()),
    });
    Ok(())
}
