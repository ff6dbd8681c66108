//! SPDK's messages. Left alone it would write them to standard error, even from a reactor.

use std::cell::RefCell;
use std::ffi::{CStr, c_char, c_int};

use crate::sys;

#[cfg(target_arch = "x86_64")]
type Arguments = *mut sys::__va_list_tag;
#[cfg(not(target_arch = "x86_64"))]
type Arguments = sys::va_list;

thread_local! {
    static FIRST_ERROR: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// The first error on this thread since the last call, which is the one nearest to the cause.
pub(crate) fn take_first_error() -> Option<String> {
    FIRST_ERROR.take()
}

pub(crate) unsafe extern "C" fn write(
    level: c_int,
    _file: *const c_char,
    _line: c_int,
    _function: *const c_char,
    format: *const c_char,
    arguments: Arguments,
) {
    let mut buffer = [0_u8; 512];
    // SAFETY: SPDK passes a format with its arguments, and the size is the buffer's.
    unsafe { sys::vsnprintf(buffer.as_mut_ptr().cast(), buffer.len() as _, format, arguments) };
    let message = CStr::from_bytes_until_nul(&buffer).unwrap_or_default().to_string_lossy();
    let message = message.trim_end();
    tracing::debug!("SPDK: {message}");
    // This failure is only a notice, and its caller is told of success.
    if level == sys::SPDK_LOG_ERROR || message.starts_with("Cannot set up DMA mapping") {
        let _ = FIRST_ERROR.try_with(|first| {
            first.borrow_mut().get_or_insert_with(|| message.to_owned());
        });
    }
}
