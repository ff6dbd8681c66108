//! NVMe's wire types: layouts and numbers, and no behaviour.
//!
//! In this crate and the target, "Base" is revision 2.2 of the NVM Express Base Specification, and
//! "NVM" revision 1.1 of the NVM Command Set Specification. Fields have whole-word names, and
//! each one's comment starts with the mnemonic by which the specifications know it.
//!
//! Every layout is little-endian, has no alignment and no padding, and is valid for any bytes, so
//! [`zerocopy`] converts it from and to a buffer without `unsafe`.

/// Declares a wire layout, and checks its size when it is compiled.
macro_rules! layout {
    ($(#[$attribute:meta])* pub struct $name:ident[$size:literal] { $($fields:tt)* }) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::KnownLayout)]
        #[derive(zerocopy::Immutable, zerocopy::Unaligned)]
        #[repr(C)]
        pub struct $name { $($fields)* }

        const _: () = assert!(size_of::<$name>() == $size);

        impl Default for $name {
            fn default() -> Self {
                zerocopy::FromZeros::new_zeroed()
            }
        }
    };
}

pub mod auth;
mod command;
pub mod fabrics;
pub mod feature;
pub mod identify;
pub mod log;
pub mod opcode;
pub mod register;
pub mod reservation;
mod status;
pub mod tcp;
pub mod text;

pub use command::{Command, Completion, DataPointer, DatasetRange, Fuse};
pub use status::Status;

/// The namespace identifier that means every namespace.
pub const ALL_NAMESPACES: u32 = u32::MAX;
