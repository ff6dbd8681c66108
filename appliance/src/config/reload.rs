//! What may change while the appliance runs.

use super::document::Config;
use super::sections::Array;
use crate::error::{Code, Result};

/// Checks that `config` can take over in an appliance that `started` with another configuration,
/// and has these arrays `running`. Warns of the changes that must wait for a restart.
pub(crate) fn check_reload(config: &mut Config, started: &Config, running: &[Array]) -> Result<()> {
    let is_open = config.hosts.is_none() && !config.allow_any_host.value;
    if let Some(address) = started.exposed_listener().filter(|_| is_open) {
        return Err(Code::Invalid.because(format!(
            "{}: the appliance listens on {} until it restarts, so keep `hosts`, or set \
             `allow_any_host: true`",
            config.path.display(),
            address.value
        )));
    }
    let is_kept =
        |before: &Array| config.arrays.iter().any(|it| fixed_part(it) == fixed_part(before));
    let sections = [
        ("reactors", config.reactors == started.reactors),
        ("arrays", running.iter().all(is_kept)),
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
        let before = running.iter().find(|it| it.name == array.name);
        if let Some(before) = before.filter(|it| it.is_in_memory() || array.is_in_memory()) {
            (array.drives, array.spares) = (before.drives.clone(), before.spares.clone());
        }
    }
    Ok(())
}

/// Lasting drives are listed only as places to look, so those lists may change. Drives in
/// memory are made from theirs, at the start. Their numbers depend on the arrays before them.
fn fixed_part(array: &Array) -> impl PartialEq {
    let sizes = array.drives_and_spares().map(|drive| drive.split('#').next());
    let in_memory = array.is_in_memory().then(|| (array.drives.len(), sizes.collect::<Vec<_>>()));
    (&array.name, in_memory, array.spec().chunk_bytes)
}
