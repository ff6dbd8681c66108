//! Finds out what uses a drive, to say so in a refusal.

use std::fs;
use std::path::{Path, PathBuf};

use super::sysfs::{Machine, VFIO_DRIVER, entries, text};
use crate::pci::PciAddress;

impl Machine {
    /// Everything that would be hurt if this controller changed its driver.
    pub(super) fn users(&self, address: PciAddress) -> Vec<String> {
        let mut users = Vec::new();
        let mut nodes = Vec::new();
        for namespace in self.namespaces(address) {
            users.extend(self.kernel_users(&namespace));
            nodes.extend(self.with_partitions(&namespace));
        }
        nodes.extend(entries(self.device_folder(address).join("nvme")));
        if self.driver(address).as_deref() == Some(VFIO_DRIVER) {
            nodes.extend(self.iommu_group(address).map(|group| format!("vfio/{group}")));
            let own_nodes = entries(self.device_folder(address).join("vfio-dev"));
            nodes.extend(own_nodes.iter().map(|node| format!("vfio/devices/{node}")));
        }
        let paths: Vec<_> = nodes.iter().map(|node| Path::new("/dev").join(node)).collect();
        let openers = self.openers(&paths).into_iter();
        users.extend(
            openers.map(|(path, process)| format!("{} is open in {process}", path.display())),
        );
        users
    }

    /// The mounts, swap areas and stacked devices on a block device or its partitions.
    pub fn kernel_users(&self, block_name: &str) -> Vec<String> {
        let mounts = text(self.root.join("proc/self/mountinfo")).unwrap_or_default();
        let swaps = text(self.root.join("proc/swaps")).unwrap_or_default();
        let mut users = Vec::new();
        for name in self.with_partitions(block_name) {
            let path = format!("/dev/{name}");
            let number = text(self.block_folder(&name).join("dev")).unwrap_or_default();
            if let Some(place) = mounts.lines().find_map(|line| mount_point(line, &number, &path)) {
                users.push(format!("{path} is mounted on {place}"));
            }
            if swaps.lines().any(|line| line.split_whitespace().next() == Some(&path)) {
                users.push(format!("{path} is active swap space"));
            }
            for holder in entries(self.block_folder(&name).join("holders")) {
                users.push(format!("{path} is part of /dev/{holder}"));
            }
        }
        users
    }

    /// Names whoever holds `path`.
    pub fn opener_of(&self, path: &Path) -> String {
        self.other_opener(path).unwrap_or_else(|| "another process".to_owned())
    }

    /// Another process that has `path` open, as far as this user may see.
    pub fn other_opener(&self, path: &Path) -> Option<String> {
        let found = self.openers(&[fs::canonicalize(path).unwrap_or_else(|_| path.into())]);
        let ourselves = format!("process {} ", std::process::id());
        let mut processes = found.into_iter().map(|(_, process)| process);
        processes.find(|process| !process.starts_with(&ourselves))
    }

    fn with_partitions(&self, block_name: &str) -> Vec<String> {
        let mut names = entries(self.block_folder(block_name));
        names.retain(|child| child.starts_with(block_name));
        names.insert(0, block_name.to_owned());
        names
    }

    /// Each process that has one of `paths` open, and which.
    fn openers(&self, paths: &[PathBuf]) -> Vec<(PathBuf, String)> {
        let processes = self.root.join("proc");
        let opener = |id: String| {
            id.parse::<u32>().ok()?;
            let descriptors = fs::read_dir(processes.join(&id).join("fd")).ok()?.flatten();
            let mut open = descriptors.filter_map(|entry| fs::read_link(entry.path()).ok());
            let path = open.find(|path| paths.contains(path))?;
            let command = text(processes.join(&id).join("comm"))?;
            Some((path, format!("process {id} ({command})")))
        };
        entries(&processes).into_iter().filter_map(opener).collect()
    }
}

/// Where a line of `mountinfo` mounts the device, if it does. Btrfs shows only its path.
fn mount_point(line: &str, device_number: &str, device_path: &str) -> Option<String> {
    let (mount, file_system) = line.split_once(" - ")?;
    let fields: Vec<_> = mount.split(' ').collect();
    let source = file_system.split(' ').nth(1)?;
    let place = fields.get(4)?.replace("\\040", " ");
    (fields[2] == device_number || source == device_path).then_some(place)
}
