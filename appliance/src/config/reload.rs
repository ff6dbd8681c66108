//! What may change while the appliance runs.

use super::document::Config;
use super::sections::Array;
use crate::error::{Code, Result};

/// Checks that `config` can take over in an appliance that `started` with another configuration.
/// Warns of the changes that must wait for a restart.
pub(crate) fn check_reload(config: &mut Config, started: &Config) -> Result<()> {
    let is_open = config.hosts.is_none() && !config.allow_any_host.value;
    if let Some(address) = started.exposed_listener().filter(|_| is_open) {
        return Err(Code::Invalid.because(format!(
            "{}: the appliance listens on {} until it restarts, so keep `hosts`, or set \
             `allow_any_host: true`",
            config.path.display(),
            address.value
        )));
    }
    let arrays = config.arrays.iter().map(fixed_part);
    let sections = [
        ("reactors", config.reactors == started.reactors),
        ("arrays", arrays.eq(started.arrays.iter().map(fixed_part))),
        ("cache", config.cache == started.cache),
        ("nvme", config.nvme == started.nvme),
        ("iscsi", config.iscsi == started.iscsi),
        ("control", config.control.fixed_part() == started.control.fixed_part()),
    ];
    for (section, _) in sections.into_iter().filter(|&(_, is_same)| !is_same) {
        let path = config.path.display();
        config.warnings.push(format!("{path}: the change to `{section}` waits for a restart"));
    }
    for array in &mut config.arrays.value {
        let before = started.arrays.iter().find(|it| it.name == array.name);
        if let Some(before) = before.filter(|it| it.is_in_memory() || array.is_in_memory()) {
            (array.drives, array.spares) = (before.drives.clone(), before.spares.clone());
        }
    }
    Ok(())
}

/// Lasting drives are listed only as places to look, so those lists may change. Drives in
/// memory are made from theirs, at the start.
fn fixed_part(array: &Array) -> impl PartialEq {
    let in_memory = array.is_in_memory().then_some((&array.drives, &array.spares));
    (&array.name, in_memory, array.spec().chunk_bytes)
}
