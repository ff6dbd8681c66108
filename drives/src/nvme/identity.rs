//! What a controller says of itself and of the namespace that we use.

use std::num::NonZeroU64;
use std::time::Duration;

use remora_nvme_spec::identify::{Controller, Namespace};
use remora_nvme_spec::text::unpad;
use remora_pages::PAGE_BYTES;
use zerocopy::FromBytes;
use zerocopy::little_endian::{U32, U64};

use super::limits;
use super::request::Format;
use crate::error::Problem;

/// In NSATTR.
const WRITE_PROTECTED: u8 = 1;
/// Before this version, Identify's selector has too few bits to ask about a command set.
const VERSION_1_2: u32 = 0x0001_0200;
/// The largest power of two that the length of a range can hold.
const MAX_RANGE_BLOCKS: u32 = 1 << 31;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub model: String,
    pub serial: String,
    pub namespace: u32,
    pub blocks: u64,
    pub block_shift: u8,
    pub max_transfer_pages: usize,
    /// The drive is slower with a command that crosses a multiple of this.
    pub boundary_pages: Option<NonZeroU64>,
    /// Zero if it cannot deallocate.
    pub max_deallocate_pages: u32,
    pub is_write_protected: bool,
    pub shutdown_timeout: Duration,
}

impl Identity {
    /// `driver_limit_pages` is the most that the driver can put in one command.
    pub fn new(
        controller: &Controller,
        namespace_id: u32,
        namespace: &Namespace,
        driver_limit_pages: usize,
        max_deallocate_blocks: u32,
    ) -> Result<Self, Problem> {
        if namespace.size == 0 {
            return Err(Problem::Absent(format!("namespace {namespace_id} is not active")));
        }
        let format = namespace.format();
        if format.block_shift < 9 {
            return Err(Problem::Broken("its namespace has no valid block size".to_owned()));
        }
        if format.block_shift > 12 || format.metadata_bytes != 0 {
            return Err(Problem::unusable(
                "its blocks are not plain ones of 512 to 4096 bytes; \
                 choose a format without metadata with `nvme format`",
            ));
        }
        let device_limit_pages = match controller.max_transfer_shift {
            0 => usize::MAX,
            shift => 1 << shift.min(16),
        };
        // A boundary that cuts through pages cannot be kept.
        let boundary_bytes = u64::from(namespace.optimal_boundary.get()) << format.block_shift;
        let boundary_pages = NonZeroU64::new(boundary_bytes / PAGE_BYTES)
            .filter(|_| boundary_bytes.is_multiple_of(PAGE_BYTES));
        let text = |field: &[u8]| unpad(field).unwrap_or_default().trim().to_owned();
        Ok(Self {
            model: text(&controller.model),
            serial: text(&controller.serial),
            namespace: namespace_id,
            blocks: namespace.size.get(),
            block_shift: format.block_shift,
            max_transfer_pages: device_limit_pages.min(driver_limit_pages).max(1),
            max_deallocate_pages: max_deallocate_blocks >> (12 - format.block_shift),
            boundary_pages,
            is_write_protected: namespace.attributes & WRITE_PROTECTED != 0,
            shutdown_timeout: limits::shutdown_timeout(controller.shutdown_latency()),
        })
    }

    /// Takes in the room that the namespace has gained, unless it was formatted anew.
    pub fn grow(&mut self, namespace: &Namespace) {
        let format = namespace.format();
        if format.block_shift == self.block_shift && format.metadata_bytes == 0 {
            self.blocks = self.blocks.max(namespace.size.get());
        }
    }

    /// Only growth is no change.
    pub fn check_unchanged(&self, after_reset: &Self) -> Result<(), Problem> {
        let grown = Self { blocks: self.blocks.max(after_reset.blocks), ..self.clone() };
        (grown == *after_reset)
            .then_some(())
            .ok_or_else(|| Problem::Broken("a reset changed it".into()))
    }

    pub fn size_bytes(&self) -> u64 {
        self.blocks.saturating_mul(1 << self.block_shift)
    }

    pub fn pages(&self) -> u64 {
        self.size_bytes() / PAGE_BYTES
    }

    pub(super) fn format(&self) -> Format {
        Format {
            namespace: self.namespace,
            blocks_per_page: 4096 >> self.block_shift,
            max_transfer_pages: self.max_transfer_pages,
            boundary_pages: self.boundary_pages,
            max_deallocate_pages: self.max_deallocate_pages,
        }
    }
}

/// The start of the NVM command set's own Identify Controller data. Zero means no limit.
#[derive(Default, FromBytes)]
#[repr(C)]
pub(crate) struct CommandLimits {
    _others: [u8; 4],
    /// DMRSL.
    pub dataset_range_blocks: U32,
    /// DMSL.
    pub dataset_blocks: U64,
}

/// The most blocks that a Dataset Management command with one range deallocates. A controller
/// refuses a longer one, or silently does only its start.
///
/// One that states a limit has the command, even if ONCS does not say so. Older ones refuse `ask`.
pub(crate) fn max_deallocate_blocks(
    controller: &Controller,
    ask: impl FnOnce() -> Option<CommandLimits>,
) -> u32 {
    let limits = (controller.version >= VERSION_1_2).then(ask).flatten().unwrap_or_default();
    let stated = [limits.dataset_range_blocks.get().into(), limits.dataset_blocks.get()];
    match stated.into_iter().filter(|&blocks| blocks > 0).min() {
        Some(blocks) => u32::try_from(blocks).unwrap_or(u32::MAX).min(MAX_RANGE_BLOCKS),
        None if controller.optional_commands.get() & Controller::DATASET_MANAGEMENT == 0 => 0,
        None => MAX_RANGE_BLOCKS,
    }
}

/// The first in a list of active namespaces.
pub(crate) fn first_namespace(list: &[u8]) -> Result<u32, Problem> {
    let first = <[u8; 4]>::read_from_prefix(list).map(|(id, _)| u32::from_le_bytes(id));
    first.ok().filter(|&id| id != 0).ok_or_else(|| Problem::Absent("it has no namespace".into()))
}
