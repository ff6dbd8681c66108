//! What a drive's name says about it.

use std::path::{Path, PathBuf};

/// Whether the drive is lost when the process ends.
pub(crate) fn is_memory(drive: &str) -> bool {
    drive.starts_with("memory:")
}

/// Whether the drive is a file or a block device.
pub(crate) fn is_path(drive: &str) -> bool {
    !["memory:", "vfio:", "spdk:"].iter().any(|scheme| drive.starts_with(scheme))
}

/// A drive's name, with a relative path taken to start at `folder`.
pub(crate) fn resolve_drive(drive: &str, folder: &Path) -> String {
    match is_path(drive) && !drive.is_empty() {
        true => folder.join(drive).components().collect::<PathBuf>().display().to_string(),
        false => drive.to_owned(),
    }
}
