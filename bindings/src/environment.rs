//! SPDK's process-wide runtime, and the memory that devices may reach.

use std::ffi::CString;
use std::sync::{Mutex, OnceLock, PoisonError};

use rustix::thread::sched_getaffinity;

use crate::error::Error;
use crate::{log, sys, wait};

/// For SPDK's queues and requests. Data stays in the reactors' own pages.
///
/// DPDK maps each 4 KiB of it separately, and Linux allows 65,535 mappings.
const HEAP_MEBIBYTES: i32 = 192;

/// Devices see the heap at its own address, and DPDK does not start unless every IOMMU reaches
/// that. SPDK's default needs 46 bits, where some have 39.
const HEAP_ADDRESS: u64 = 8 << 30;

/// Proof that SPDK is running. It runs until the process ends.
pub struct Environment {
    /// The address up to which the page arena is registered.
    registered_end: Mutex<usize>,
}

impl Environment {
    /// The memory that SPDK pins for itself once it drives a PCIe device.
    pub const HEAP_BYTES: u64 = (HEAP_MEBIBYTES as u64) << 20;

    /// Starts SPDK, the first time. It needs neither hugepages nor root.
    pub fn get() -> Result<&'static Self, Error> {
        static STARTED: OnceLock<Option<Environment>> = OnceLock::new();
        // DPDK pins the thread that starts it, so that must be a thread of no further use.
        let started = STARTED.get_or_init(|| std::thread::spawn(start).join().ok().flatten());
        started.as_ref().ok_or(Error::Environment)
    }

    /// Lets local devices reach every page that the arena has now. Returns the address of its end.
    pub fn register_pages(&self) -> Result<usize, Error> {
        let mut end = self.registered_end.lock().unwrap_or_else(PoisonError::into_inner);
        let arena = remora_pages::page::committed();
        let start = arena.start.max(*end);
        if start < arena.end {
            let address = std::ptr::with_exposed_provenance_mut(start);
            log::take_first_error();
            // SAFETY: the arena is never unmapped, and this part was not registered before.
            let is_mapped = unsafe {
                sys::spdk_mem_register(address, arena.end - start) == 0
                    && sys::spdk_vtophys(address, std::ptr::null_mut()) != u64::MAX
            };
            // When the IOMMU refuses, both report success, and only the log tells.
            if !is_mapped || log::take_first_error().is_some() {
                return Err(Error::Memory);
            }
            *end = arena.end;
        }
        Ok(*end)
    }
}

fn start() -> Option<Environment> {
    let allowed = sched_getaffinity(None).ok()?;
    let core = (0..rustix::thread::CpuSet::MAX_CPU).find(|&core| allowed.is_set(core))?;
    let cores = CString::new(format!("0@{core}")).ok()?;
    let mut options =
        sys::spdk_env_opts { opts_size: size_of::<sys::spdk_env_opts>(), ..Default::default() };
    // SAFETY: `options` has its size set, its strings outlive the calls, and `get` runs this once.
    let status = unsafe {
        sys::spdk_log_open(Some(log::write));
        sys::spdk_env_opts_init(&raw mut options);
        options.name = c"remora".as_ptr();
        options.core_mask = std::ptr::null();
        options.lcore_map = cores.as_ptr();
        options.no_huge = true;
        options.mem_size = HEAP_MEBIBYTES;
        options.base_virtaddr = HEAP_ADDRESS;
        options.env_context = c"--log-level=lib.eal:error".as_ptr().cast_mut().cast();
        sys::spdk_env_init(&raw const options)
    };
    (status == 0 && limit_tcp_connects()).then(|| Environment { registered_end: Mutex::new(0) })
}

/// Left alone, SPDK waits for an unreachable host as long as the kernel does: minutes.
fn limit_tcp_connects() -> bool {
    let mut options = sys::spdk_nvme_transport_opts::default();
    let size = size_of_val(&options);
    // SAFETY: the size is that of the options, and no controller exists yet.
    unsafe {
        sys::spdk_nvme_transport_get_opts(&raw mut options, size);
        options.tcp_connect_timeout_ms = wait::milliseconds(wait::CONNECT_TIMEOUT);
        sys::spdk_nvme_transport_set_opts(&raw const options, size) == 0
    }
}
