//! An admin command that returns data.

use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::sync::{Arc, OnceLock};

use remora_nvme_spec::{Command, Status};

use crate::attachment::Attachment;
use crate::error::Error;
use crate::sys;

/// If it is dropped unanswered its buffer is leaked, so that a late answer does no harm.
pub(crate) struct Query {
    buffer: NonNull<c_void>,
    bytes: u32,
    outcome: Arc<OnceLock<Status>>,
}

// SAFETY: the buffer is from SPDK's heap, which any thread may use.
unsafe impl Send for Query {}
// SAFETY: a shared reference does not reach the buffer.
unsafe impl Sync for Query {}

impl Query {
    /// Sends a command that returns exactly `bytes`.
    pub fn start(controller: &Attachment, command: Command, bytes: u32) -> Result<Self, Error> {
        // SAFETY: SPDK is running.
        let buffer = unsafe {
            sys::spdk_zmalloc(bytes as usize, 4096, ptr::null_mut(), -1, sys::SPDK_MALLOC_DMA)
        };
        let buffer = NonNull::new(buffer).ok_or(Error::Memory)?;
        let outcome = Arc::new(OnceLock::new());
        let argument = Arc::into_raw(outcome.clone()).cast_mut().cast();
        let mut command = sys::spdk_nvme_cmd(command);
        // SAFETY: the buffer is as long as the command says, and only `finish` frees it.
        let status = unsafe {
            sys::spdk_nvme_ctrlr_cmd_admin_raw(
                controller.raw(),
                &raw mut command,
                buffer.as_ptr(),
                bytes,
                Some(ended),
                argument,
            )
        };
        if status == 0 { Ok(Self { buffer, bytes, outcome }) } else { Err(Error::Lost) }
    }

    pub fn has_ended(&self) -> bool {
        self.outcome.get().is_some()
    }

    /// # Safety
    /// The controller must not have failed, since SPDK then ends commands that it still works on.
    pub unsafe fn finish(self) -> Result<Vec<u8>, Error> {
        let status = *self.outcome.get().ok_or(Error::Lost)?;
        // SAFETY: the command has ended on a live controller, so the buffer is ours again.
        let answer = unsafe {
            let start = self.buffer.as_ptr();
            let answer = std::slice::from_raw_parts(start.cast(), self.bytes as usize).to_vec();
            sys::spdk_free(start);
            answer
        };
        if status.is_success() { Ok(answer) } else { Err(Error::Refused(status)) }
    }
}

unsafe extern "C" fn ended(argument: *mut c_void, completion: *const sys::spdk_nvme_cpl) {
    // SAFETY: SPDK calls this once, with the reference that `start` made for it.
    let (outcome, completion) =
        unsafe { (Arc::from_raw(argument.cast::<OnceLock<Status>>()), &*completion) };
    outcome.get_or_init(|| completion.status());
}
