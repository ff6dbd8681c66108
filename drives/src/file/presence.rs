//! Whether an open file or block device is still there.
//!
//! I/O does not tell. On a file that was deleted it succeeds, and on a device that was pulled it
//! fails just as on one that is faulty.

use std::fs::{self, File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{major, minor};

pub(super) struct Presence {
    file: Arc<File>,
    disk: Option<Disk>,
}

impl Presence {
    pub fn new(file: Arc<File>, metadata: &Metadata) -> Self {
        let is_device = metadata.file_type().is_block_device();
        Self { file, disk: is_device.then(|| Disk::under(metadata.rdev())).flatten() }
    }

    /// A drive that no longer has `known_bytes` has left too. It may block.
    pub fn has_left(&self, known_bytes: u64) -> bool {
        self.disk.as_ref().is_some_and(Disk::has_left)
            || self.file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
            || size(&self.file).is_ok_and(|bytes| bytes < known_bytes)
    }
}

/// What sysfs says of the whole disk, since a partition keeps its size when its disk goes. The
/// attributes stay open, so that a new disk of the same name is not taken for this one.
struct Disk {
    size: File,
    /// A SCSI disk that has dropped off its bus is only taken offline.
    state: Option<File>,
}

impl Disk {
    fn under(device_number: u64) -> Option<Self> {
        let link = format!("{}:{}", major(device_number), minor(device_number));
        let mut folder = fs::canonicalize(Path::new("/sys/dev/block").join(link)).ok()?;
        if folder.join("partition").exists() {
            folder.pop();
        }
        let open = |name| File::open(folder.join(name)).ok();
        Some(Self { size: open("size")?, state: open("device/state") })
    }

    fn has_left(&self) -> bool {
        let is_offline = |state| read(state).is_ok_and(|state| state.ends_with("offline"));
        match read(&self.size) {
            Ok(size) => size == "0" || self.state.as_ref().is_some_and(is_offline),
            Err(error) => error.raw_os_error() == Some(libc::ENODEV),
        }
    }
}

fn read(attribute: &File) -> io::Result<String> {
    let mut text = [0; 32];
    let length = attribute.read_at(&mut text, 0)?;
    Ok(String::from_utf8_lossy(&text[..length]).trim().to_owned())
}

pub(super) fn size(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}
