//! The declarations that bindgen generates from SPDK's public headers.

#![allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]

use remora_nvme_spec::{Command, Completion};

/// A submission queue entry, aligned as C expects.
#[repr(C, align(8))]
pub struct spdk_nvme_cmd(pub Command);

pub type spdk_nvme_cpl = Completion;

include!(concat!(env!("OUT_DIR"), "/spdk.rs"));
