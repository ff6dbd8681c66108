//! Memory from `mmap`, for what does not fit the page arena.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsFd;
use std::ptr;

use rustix::mm::{self, MapFlags, ProtFlags};

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// A readable and writable range of addresses. It hands out pointers, never references.
pub(crate) struct Mapping {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: a mapping belongs to the process. Whoever uses its pointers answers for the access.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Zeros, which take memory only once they are touched.
    pub fn anonymous(bytes: usize) -> io::Result<Self> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so no existing mapping is touched.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), bytes, READ_WRITE, flags)? };
        // SAFETY: this is advice about our own mapping, and changes no content.
        let _ = unsafe { mm::madvise(start, bytes, mm::Advice::LinuxHugepage) };
        Ok(Self { start: start.cast(), bytes })
    }

    /// A region of a device.
    pub fn device(device: impl AsFd, offset: u64, bytes: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks the address, so no existing mapping is touched.
        let start = unsafe {
            mm::mmap(ptr::null_mut(), bytes, READ_WRITE, MapFlags::SHARED, device, offset)?
        };
        Ok(Self { start: start.cast(), bytes })
    }

    pub fn len(&self) -> usize {
        self.bytes
    }

    /// A pointer to a `T` that lies within the mapping, and is aligned.
    pub fn at<T>(&self, offset: usize) -> *mut T {
        assert!(offset <= self.bytes && size_of::<T>() <= self.bytes - offset);
        assert!(offset.is_multiple_of(align_of::<T>()));
        self.start.wrapping_add(offset).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and its pointers are used only while it is borrowed.
        let _ = unsafe { mm::munmap(self.start.cast(), self.bytes) };
    }
}
