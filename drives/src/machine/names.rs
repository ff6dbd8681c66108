//! Names for block devices that outlast a boot. The kernel's own go by the order of discovery.

use std::fs;
use std::path::Path;

use super::sysfs::{Machine, entries, text};

const BY_ID: &str = "dev/disk/by-id";

impl Machine {
    /// The best of udev's links to a device that is given by the kernel's name, as `/dev/sdb` is.
    pub fn stable_name(&self, device: &str) -> Option<String> {
        let block_name = device.strip_prefix("/dev/").filter(|name| !name.contains('/'))?;
        let node = self.root.join("dev").join(block_name);
        let real = fs::canonicalize(&node).ok().filter(|_| !node.is_symlink())?;
        let namespace = text(self.block_folder(block_name).join("nsid"));
        let folder = self.root.join(BY_ID);
        let mut links = entries(&folder);
        links.retain(|link| fs::canonicalize(folder.join(link)).is_ok_and(|target| target == real));
        let ranked =
            links.iter().filter_map(|link| Some((rank(link, namespace.as_deref())?, link)));
        Some(Path::new("/").join(BY_ID).join(ranked.min()?.1).display().to_string())
    }
}

/// The best come first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    /// It shows what is printed on the drive.
    ModelAndSerial,
    WorldWideName,
    /// It names an NVMe controller, and goes to whichever of its namespaces Linux finds last.
    Controller,
}

fn rank(link: &str, namespace: Option<&str>) -> Option<Rank> {
    let starts_with = |prefixes: &[&str]| prefixes.iter().any(|prefix| link.starts_with(prefix));
    let is_of_namespace = namespace.is_some_and(|id| link.ends_with(&format!("_{id}")));
    if starts_with(&["lvm-pv-"]) {
        // It comes from what the drive holds, which `create` overwrites.
        None
    } else if starts_with(&["wwn-", "nvme-eui.", "nvme-uuid.", "nvme-nvme."]) {
        Some(Rank::WorldWideName)
    } else if starts_with(&["nvme-"]) && !is_of_namespace {
        Some(Rank::Controller)
    } else {
        Some(Rank::ModelAndSerial)
    }
}
