//! The address space that all VFIO drives share, so that memory is pinned and counted once.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, c_ulong};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use remora_pages::page;
use slab::Slab;
use vfio_bindings::bindings::vfio::*;

use super::iova::{self, BUFFER_SPACING, Layout};
use crate::error::Problem;
use crate::machine::Machine;
use crate::mapping::Mapping;

/// VFIO's requests, as offsets from `VFIO_BASE`.
#[derive(Clone, Copy)]
pub(super) enum Call {
    SetIommu = 2,
    SetContainer = 4,
    GetDevice = 6,
    GetRegionInfo = 8,
    SetInterrupts = 10,
    ResetDevice = 11,
    GetIommuInfo = 12,
    MapDma = 13,
    UnmapDma = 14,
}

/// # Safety
/// `argument` must be what the kernel expects for `call`.
pub(super) unsafe fn ioctl<T>(file: &File, call: Call, argument: *const T) -> io::Result<i32> {
    let request = c_ulong::from(VFIO_TYPE) << 8 | (c_ulong::from(VFIO_BASE) + call as c_ulong);
    // SAFETY: the caller's promise.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), request as _, argument) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// The `argsz` with which each of VFIO's structures starts.
pub(super) fn size_field<T>() -> u32 {
    u32::try_from(size_of::<T>()).expect("a small structure")
}

/// Linux forgets a container's mappings when its last group leaves, so this goes then too.
static CONTAINER: Mutex<Option<Container>> = Mutex::new(None);

struct Container {
    file: File,
    /// By path. A group can be opened only once, and may hold several drives.
    groups: BTreeMap<PathBuf, (File, Weak<Membership>)>,
    layout: Layout,
    mapped_arena_bytes: usize,
    buffers: Slab<()>,
}

fn container() -> MutexGuard<'static, Option<Container>> {
    CONTAINER.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Container {
    /// # Safety
    /// The memory must stay allocated until it is unmapped, and be fit for a device to write.
    unsafe fn map(&self, address: usize, bytes: usize, iova: u64) -> Result<(), Problem> {
        let request = vfio_iommu_type1_dma_map {
            argsz: size_field::<vfio_iommu_type1_dma_map>(),
            flags: VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE,
            vaddr: address as u64,
            iova,
            size: bytes as u64,
        };
        // SAFETY: it is the structure for this call.
        let mapped = unsafe { ioctl(&self.file, Call::MapDma, &raw const request) };
        mapped.map(drop).map_err(|error| match error.kind() {
            io::ErrorKind::OutOfMemory => Problem::unusable(
                "no more memory can be locked for DMA; raise the memlock limit with \
                 `ulimit -l unlimited`, or LimitMEMLOCK=infinity in the systemd unit",
            ),
            _ => Problem::failed_to("map memory for DMA")(error),
        })
    }
}

/// Keeps an IOMMU group in the container.
pub(super) struct Membership {
    node: PathBuf,
    layout: Layout,
}

impl Membership {
    pub fn join(node: &Path) -> Result<Arc<Self>, Problem> {
        let mut shared = container();
        if let Some((_, member)) = shared.as_ref().and_then(|shared| shared.groups.get(node)) {
            return member.upgrade().ok_or_else(|| Problem::Busy("this process".to_owned()));
        }
        let group = open_node(node)?;
        let joined = match &mut *shared {
            Some(container) => attach(&group, &container.file).map(|()| container)?,
            none => none.insert(first_container(&group)?),
        };
        let member = Arc::new(Self { node: node.to_owned(), layout: joined.layout });
        joined.groups.insert(node.to_owned(), (group, Arc::downgrade(&member)));
        Ok(member)
    }

    fn with<T>(&self, action: impl FnOnce(&mut Container) -> T) -> T {
        action(container().as_mut().expect("a member keeps the container"))
    }

    pub fn open_device(&self, address: &CStr) -> io::Result<File> {
        // Linux resets the device first, which a sick one drags out. Others must not wait for that.
        let group = self.with(|container| container.groups[&self.node].0.try_clone())?;
        // SAFETY: this call takes a C string, and returns a new descriptor.
        unsafe { Ok(File::from_raw_fd(ioctl(&group, Call::GetDevice, address.as_ptr())?)) }
    }

    /// What to add to an address in the arena, wrapping, to get the address that devices use.
    pub fn arena_offset(&self) -> u64 {
        self.layout.arena_start().wrapping_sub(page::committed().start as u64)
    }

    /// Maps what the arena has grown by. Returns the address of its end.
    pub fn map_arena(&self) -> Result<usize, Problem> {
        self.with(|container| {
            let (arena, done) = (page::committed(), container.mapped_arena_bytes);
            if arena.len() > done {
                self.layout.check_arena_fits(arena.len() as u64)?;
                let iova = self.layout.arena_start() + done as u64;
                // SAFETY: the arena is never freed. A device is only told of pages lent to it.
                unsafe { container.map(arena.start + done, arena.len() - done, iova)? };
                container.mapped_arena_bytes = arena.len();
            }
            Ok(arena.start + container.mapped_arena_bytes)
        })
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        container().take_if(|container| {
            container.groups.remove(&self.node);
            container.groups.is_empty()
        });
    }
}

fn open_node(node: &Path) -> Result<File, Problem> {
    File::options().read(true).write(true).open(node).map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => Problem::Busy(Machine::this().opener_of(node)),
        _ => Problem::Unusable(format!("failed to open {}: {error}", node.display())),
    })
}

fn attach(group: &File, container: &File) -> Result<(), Problem> {
    // SAFETY: this call takes a pointer to a descriptor.
    let attached = unsafe { ioctl(group, Call::SetContainer, &container.as_raw_fd()) };
    attached.map(drop).map_err(Problem::failed_to("attach its IOMMU group"))
}

fn first_container(group: &File) -> Result<Container, Problem> {
    let file = open_node(Path::new("/dev/vfio/vfio"))?;
    attach(group, &file)?;
    let model = std::ptr::without_provenance::<u8>(VFIO_TYPE1v2_IOMMU as usize);
    // SAFETY: this call takes a number.
    unsafe { ioctl(&file, Call::SetIommu, model) }.map_err(|error| {
        Problem::Unusable(format!(
            "VFIO cannot use the IOMMU ({error}); run `sudo modprobe vfio_iommu_type1`, \
             and enable interrupt remapping in the firmware"
        ))
    })?;
    let info = iommu_info(&file).map_err(Problem::failed_to("ask about the IOMMU"))?;
    let layout = Layout::within(&iova::usable_ranges(&info))?;
    tracing::debug!("VFIO devices see the arena at {:#x}", layout.arena_start());
    let (groups, buffers) = (BTreeMap::new(), Slab::new());
    Ok(Container { file, groups, layout, mapped_arena_bytes: 0, buffers })
}

/// A `vfio_iommu_type1_info`, with the capabilities that follow it.
fn iommu_info(container: &File) -> io::Result<Vec<u8>> {
    let mut size = size_field::<vfio_iommu_type1_info>();
    loop {
        let mut info = vec![0_u8; size as usize];
        info[..4].copy_from_slice(&size.to_ne_bytes());
        // SAFETY: the kernel writes no more than the size in the first field.
        unsafe { ioctl(container, Call::GetIommuInfo, info.as_mut_ptr())? };
        // It leaves there the size that it needs.
        match u32::from_ne_bytes(*info.first_chunk().expect("the first field")) {
            needed if needed > size => size = needed,
            _ => return Ok(info),
        }
    }
}

/// Zeroed memory that devices see as contiguous. Once it is dropped, the IOMMU blocks them from
/// it, but its addresses go to the next buffer.
pub(super) struct DmaBuffer {
    pub memory: Mapping,
    key: usize,
    member: Arc<Membership>,
}

impl DmaBuffer {
    pub fn new(member: &Arc<Membership>, bytes: usize) -> Result<Self, Problem> {
        let bytes = bytes.next_multiple_of(rustix::param::page_size());
        assert!(bytes as u64 <= BUFFER_SPACING);
        let memory = Mapping::anonymous(bytes).map_err(Problem::failed_to("get queue memory"))?;
        let key = member.with(|container| -> Result<usize, Problem> {
            let iova = member.layout.buffer_start(container.buffers.vacant_key());
            // SAFETY: `drop` unmaps the memory before it is freed, and it is never borrowed.
            unsafe { container.map(memory.at::<u8>(0).expose_provenance(), bytes, iova)? };
            Ok(container.buffers.insert(()))
        })?;
        Ok(Self { memory, key, member: member.clone() })
    }

    /// The address by which devices know the byte at `offset`.
    pub fn iova(&self, offset: usize) -> u64 {
        self.member.layout.buffer_start(self.key) + offset as u64
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        let mut request = vfio_iommu_type1_dma_unmap {
            argsz: size_field::<vfio_iommu_type1_dma_unmap>(),
            iova: self.iova(0),
            size: self.memory.len() as u64,
            ..Default::default()
        };
        self.member.with(|container| {
            // SAFETY: it is the structure for this call. If that fails the pages stay pinned, so
            // the kernel reuses them no more than we reuse their place.
            if unsafe { ioctl(&container.file, Call::UnmapDma, &raw mut request) }.is_ok() {
                container.buffers.remove(self.key);
            }
        });
    }
}
