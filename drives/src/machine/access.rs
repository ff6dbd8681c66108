//! What would keep this process from using a drive, as far as it shows without opening it.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::fs::Access;
use rustix::io::Errno;

use super::sysfs::{Machine, text};
use crate::error::Problem;

impl Machine {
    /// A path that leads nowhere passes: opening it tells more.
    pub fn check_writable(&self, path: &str) -> Result<(), Problem> {
        let read_only = || Err(Problem::Broken("it is read-only".to_owned()));
        let device = fs::metadata(path).ok().filter(|found| found.file_type().is_block_device());
        if let Some(name) = device.and_then(|device| self.block_name(device.rdev())) {
            let users = self.kernel_users(&name);
            if !users.is_empty() {
                return Err(Problem::Unusable(users.join("; ")));
            } else if text(self.block_folder(&name).join("ro")).as_deref() == Some("1") {
                return read_only();
            }
        }
        match rustix::fs::access(path, Access::READ_OK | Access::WRITE_OK) {
            Err(Errno::ACCESS) => Err(Problem::Unusable(format!(
                "this user has no permission to read and write {path}"
            ))),
            Err(Errno::ROFS | Errno::PERM) => read_only(),
            _ => Ok(()),
        }
    }
}
