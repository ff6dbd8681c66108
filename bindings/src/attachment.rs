//! Attaching to a controller and letting go of it, in steps, so that a slow one holds up no other.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::error::Error;
use crate::lock::lock;
use crate::route::Route;
use crate::wait::{self, IN_PROGRESS};
use crate::{log, sys};

/// SPDK limits most steps of an attach, but not its first reads of a remote controller's
/// registers. This is more than the longest CAP.TO twice over, and a slow admin command.
const REMOTE_ATTACH_TIMEOUT: Duration = Duration::from_secs(330);
/// A target loses nothing if it is only disconnected.
const REMOTE_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

/// SPDK's list of PCI devices does not survive an attach and a detach at the same time.
static PCI_BUS: Mutex<()> = Mutex::new(());

thread_local! {
    /// Where [`attached`] leaves a controller, during a poll by this thread.
    static ATTACHED: Cell<Option<NonNull<sys::spdk_nvme_ctrlr>>> = const { Cell::new(None) };
}

/// Keeps the controller attached while it or any of its queue pairs lives.
pub(crate) struct Attachment {
    raw: NonNull<sys::spdk_nvme_ctrlr>,
    is_local: bool,
    _route: Route,
}

// SAFETY: SPDK guards a controller with a lock of its own, and ties it to no thread.
unsafe impl Send for Attachment {}
// SAFETY: as above.
unsafe impl Sync for Attachment {}

impl Attachment {
    /// SPDK must be running.
    pub fn new(
        address: &sys::spdk_nvme_transport_id,
        options: &sys::spdk_nvme_ctrlr_opts,
        route: Route,
    ) -> Result<Self, Error> {
        let is_local = address.trtype == sys::SPDK_NVME_TRANSPORT_PCIE;
        log::take_first_error();
        let probe = {
            let _alone = lock_bus(is_local);
            // SAFETY: SPDK is running, and both values outlive the polls below.
            unsafe { sys::spdk_nvme_connect_async(address, options, Some(attached)) }
        };
        if !probe.is_null() {
            // A probe cannot be cancelled. One that is given up is never polled again, and leaks.
            wait::until(if is_local { Duration::MAX } else { REMOTE_ATTACH_TIMEOUT }, || {
                let _alone = lock_bus(is_local);
                // SAFETY: SPDK frees the probe only in the poll that ends it.
                unsafe { sys::spdk_nvme_probe_poll_async(probe) != IN_PROGRESS }
            });
        }
        let raw = ATTACHED.take().ok_or_else(|| {
            Error::Connect(log::take_first_error().unwrap_or_else(|| "no answer".to_owned()))
        })?;
        Ok(Self { raw, is_local, _route: route })
    }

    pub fn raw(&self) -> *mut sys::spdk_nvme_ctrlr {
        self.raw.as_ptr()
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let mut detach = ptr::null_mut();
        {
            let _alone = lock_bus(self.is_local);
            // SAFETY: this is the last user of the controller and its queue pairs.
            unsafe { sys::spdk_nvme_detach_async(self.raw(), &raw mut detach) };
        }
        let is_done = || {
            let _alone = lock_bus(self.is_local);
            // SAFETY: SPDK frees the context only in the poll that ends it.
            detach.is_null() || unsafe { sys::spdk_nvme_detach_poll_async(detach) } != IN_PROGRESS
        };
        // SPDK gives a local controller RTD3E, and would wait for a silent target for ever.
        let limit = if self.is_local { Duration::MAX } else { REMOTE_SHUTDOWN_TIMEOUT };
        if !wait::until(limit, is_done) {
            // SAFETY: the detach has not ended, so the controller still exists.
            unsafe { sys::spdk_nvme_ctrlr_fail(self.raw()) };
            wait::until(limit, is_done);
        }
    }
}

fn lock_bus(is_local: bool) -> Option<MutexGuard<'static, ()>> {
    is_local.then(|| lock(&PCI_BUS))
}

extern "C" fn attached(
    _context: *mut c_void,
    _address: *const sys::spdk_nvme_transport_id,
    controller: *mut sys::spdk_nvme_ctrlr,
    _options: *const sys::spdk_nvme_ctrlr_opts,
) {
    ATTACHED.set(NonNull::new(controller));
}
