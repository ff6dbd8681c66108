//! From what an operator typed to the name under which the appliance knows a drive.

use remora_drives::host;
use remora_raid::ArrayStatus;
use uuid::Uuid;

use crate::config;
use crate::control::Client;
use crate::error::{Result, failed_to};
use crate::status::Status;

/// The statuses of all the arrays, or of the one that is named.
pub fn arrays(client: &Client, only: Option<&str>) -> Result<Vec<ArrayStatus>> {
    let mut arrays = client.get::<Status>("status")?.arrays;
    arrays.retain(|array| only.is_none_or(|name| name == array.name));
    Ok(arrays)
}

/// For a drive that one of the arrays has, or had. An identifier stands for itself.
pub fn existing(arrays: &[ArrayStatus], drive: &str) -> Result<String> {
    match drive.parse::<Uuid>() {
        Ok(id) => Ok(id.to_string()),
        Err(_) => absolute(drive).map(|it| name_in_use(arrays, &it).unwrap_or(it)),
    }
}

/// A drive's name that means the same in any folder.
pub fn absolute(drive: &str) -> Result<String> {
    let here = std::env::current_dir().map_err(failed_to("find the current folder"))?;
    Ok(config::resolve_drive(drive, &here))
}

/// The first of `names` that leads to the same file or device as `drive`.
fn synonym<'a>(mut names: impl Iterator<Item = &'a String>, drive: &str) -> Option<String> {
    let real = std::fs::canonicalize(drive).ok()?;
    names.find(|name| std::fs::canonicalize(name).is_ok_and(|it| it == real)).cloned()
}

/// The appliance's name for a drive that it has open, which may be through another symbolic link.
fn name_in_use(arrays: &[ArrayStatus], drive: &str) -> Option<String> {
    let drives = arrays.iter().flat_map(|array| &array.drives);
    synonym(drives.filter(|it| it.size_bytes.is_some()).map(|it| &it.name), drive)
}

/// The name that the appliance or its configuration has, or else one that outlasts a boot.
pub fn newcomer(arrays: &[ArrayStatus], drive: &str) -> Result<String> {
    let drive = absolute(drive)?;
    let former = arrays.iter().flat_map(|array| &array.drives).map(|it| &it.name);
    let configured = arrays.iter().flat_map(|array| &array.unused_drives);
    Ok(name_in_use(arrays, &drive)
        .or_else(|| synonym(configured.chain(former), &drive))
        .or_else(|| host::stable_name(&drive))
        .unwrap_or(drive))
}
