//! Refusals, on a made-up machine. The guest tests move real devices.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;
use crate::error::Problem;
use crate::pci::PciAddress;

const DRIVE: &str = "sys/bus/pci/devices/0000:01:00.0";

struct Fake {
    machine: Machine,
    _folder: tempfile::TempDir,
}

impl Fake {
    /// One idle drive with a partition, under the kernel's multipath driver, alone in group 7.
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let fake = Self { machine: Machine { root: folder.path().into() }, _folder: folder };
        for (file, content) in [
            ("class", "0x010802\n"),
            ("numa_node", "1\n"),
            ("driver_override", "(null)\n"),
            ("nvme/nvme3/model", "Fast One   \n"),
            ("nvme/nvme3/serial", "S1\n"),
            ("nvme/nvme3/nvme0c3n1/size", "2048\n"),
        ] {
            fake.write(&format!("{DRIVE}/{file}"), content);
        }
        fake.write("sys/class/block/nvme0n1/size", "2048\n");
        fake.write("sys/class/block/nvme0n1/nvme0n1p1/partition", "1\n");
        fake.write("sys/class/block/nvme0n1p1/dev", "259:1\n");
        fake.write("sys/kernel/iommu_groups/7/devices/0000:01:00.0", "");
        fake.write("dev/nvme0n1", "");
        fake.link(&format!("{DRIVE}/iommu_group"), "../../../../kernel/iommu_groups/7");
        fake.link(&format!("{DRIVE}/driver"), "../../drivers/nvme");
        fake
    }

    fn place(&self, path: &str) -> std::path::PathBuf {
        let path = self.machine.root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        path
    }

    fn write(&self, path: &str, content: &str) {
        fs::write(self.place(path), content).unwrap();
    }

    fn link(&self, path: &str, target: &str) {
        symlink(target, self.place(path)).unwrap();
    }

    fn bind_refusal(&self) -> String {
        self.machine.check_bind(address()).unwrap_err().to_string()
    }

    fn open_refusal(&self) -> String {
        self.machine.check_vfio(address(), 64 << 20).unwrap_err().to_string()
    }
}

fn address() -> PciAddress {
    "01:00.0".parse().unwrap()
}

#[test]
fn a_drive_is_described_and_found_by_any_name() {
    let fake = Fake::new();
    let expected = NvmeDevice {
        address: "0000:01:00.0".into(),
        model: "Fast One".into(),
        serial: Some("S1".into()),
        size_bytes: Some(1 << 20),
        driver: Some("nvme".into()),
        iommu_group: Some(7),
        numa_node: Some(1),
        block_devices: vec!["/dev/nvme0n1".into()],
        users: vec![],
    };
    assert_eq!(fake.machine.describe(address()), expected);
    for name in ["0000:01:00.0", "vfio:01:00.0", "/dev/nvme0n1"] {
        assert_eq!(fake.machine.resolve(name), Ok(address()));
    }
    assert!(matches!(fake.machine.resolve("02:00.0"), Err(Problem::Absent(_))));
    assert!(matches!(fake.machine.resolve("banana"), Err(Problem::Unusable(_))));
    assert_eq!(fake.machine.check_bind(address()), Ok(()));
}

#[test]
fn every_user_is_named() {
    let fake = Fake::new();
    fake.write("proc/self/mountinfo", "30 1 259:1 / /my\\040data rw shared:1 - ext4 /dev/root rw");
    fake.write("proc/swaps", "Filename Type\n/dev/nvme0n1p1   partition");
    fake.write("sys/class/block/nvme0n1/holders/md0", "");
    fake.write("proc/42/comm", "fio\n");
    fake.link("proc/42/fd/3", "/dev/nvme0n1p1");
    assert_eq!(
        fake.bind_refusal(),
        "cannot be used: it is in use: /dev/nvme0n1 is part of /dev/md0; \
         /dev/nvme0n1p1 is mounted on /my data; /dev/nvme0n1p1 is active swap space; \
         /dev/nvme0n1p1 is open in process 42 (fio)"
    );
}

#[test]
fn a_missing_iommu_and_a_shared_group_are_named() {
    let fake = Fake::new();
    fake.write("sys/kernel/iommu_groups/7/devices/0000:00:1c.0", "");
    fake.link("sys/bus/pci/devices/0000:00:1c.0/driver", "pcieport");
    assert_eq!(fake.machine.check_bind(address()), Ok(()));

    fake.write("sys/kernel/iommu_groups/7/devices/0000:01:00.1", "");
    fake.link("sys/bus/pci/devices/0000:01:00.1/driver", "igb");
    assert!(fake.bind_refusal().contains("group 7 with 0000:01:00.1 (igb); enable ACS"));

    fake.place(&format!("{DRIVE}/iommu_group"));
    assert!(fake.bind_refusal().contains("intel_iommu=on"));
}

#[test]
fn what_an_open_lacks_is_named_step_by_step() {
    let fake = Fake::new();
    assert!(fake.open_refusal().contains("remora drive bind 0000:01:00.0"));

    fake.link(&format!("{DRIVE}/driver"), "../../drivers/vfio-pci");
    assert!(fake.open_refusal().contains("/dev/vfio/7 does not exist"));

    fake.write("dev/vfio/7", "");
    fake.write("proc/self/limits", "Max locked memory   8388608   8388608   bytes");
    assert!(fake.open_refusal().contains("needs 64 MiB of locked memory"));

    fake.write("proc/self/status", "CapEff:\t0000000000004000");
    assert!(fake.machine.check_vfio(address(), 64 << 20).is_ok());
}

#[test]
fn only_a_sound_and_free_drive_is_unbound_by_mistake() {
    let fake = Fake::new();
    let problem = || fake.machine.check_vfio(address(), 0).unwrap_err();
    assert!(matches!(problem(), Problem::Unusable(_)));

    fake.write("proc/self/mountinfo", "30 1 259:1 / / rw shared:1 - ext4 /dev/root rw");
    assert!(matches!(problem(), Problem::Absent(why) if why.contains("is mounted on /")));

    fs::remove_dir_all(fake.machine.root.join(DRIVE).join("nvme")).unwrap();
    fake.place(&format!("{DRIVE}/driver"));
    assert!(matches!(problem(), Problem::Broken(why) if why.contains("no driver")));
}

#[test]
fn a_stable_name_is_the_best_that_udev_has() {
    let fake = Fake::new();
    fake.write("sys/class/block/nvme0n1/nsid", "1\n");
    fake.write("dev/nvme1n1", "");
    fake.link("dev/disk/by-id/nvme-Another_S0_1", "../../nvme1n1");
    fake.link("dev/disk/by-id/lvm-pv-uuid-1234", "../../nvme0n1");
    assert_eq!(fake.machine.stable_name("/dev/nvme0n1"), None);
    for better in ["nvme-Fast_One_S1", "nvme-eui.0025", "nvme-Fast_One_S1_1"] {
        let link = format!("/dev/disk/by-id/{better}");
        fake.link(&link[1..], "../../nvme0n1");
        assert_eq!(fake.machine.stable_name("/dev/nvme0n1"), Some(link.clone()));
        assert_eq!(fake.machine.stable_name(&link), None);
    }
}
