//! Identify: what a controller and its namespace say of themselves.

use remora_block::Volume;
use remora_nvme_spec::identify::{self, BlockFormat, Controller, Namespace, descriptor, select};
use remora_nvme_spec::{ALL_NAMESPACES, Status, text};
use remora_pages::PAGE_BYTES;
use zerocopy::IntoBytes;

use super::namespace::{NAMESPACE, require_named, require_named_or_all};
use super::plan::{Answer, Reply, require};
use super::{events, properties, temperature};
use crate::parse::{HostBuffer, Identify};
use crate::transport::Profile;
use crate::{limits, registry};

pub(super) const FIRMWARE: &str = env!("CARGO_PKG_VERSION");
const MODEL: &str = "Remora";

/// CNTRLTYPE.
const IO_CONTROLLER: u8 = 1;
const DISCOVERY_CONTROLLER: u8 = 2;
/// CMIC: a subsystem may have several ports and several controllers.
const MANY_PORTS_AND_CONTROLLERS: u8 = 0b11;
/// CTRATT: Host Identifiers have 128 bits.
const LONG_HOST_IDENTIFIERS: u32 = 1;
/// FRMW: one slot, read-only.
const ONE_FIXED_SLOT: u8 = 0b11;
/// LPA: SMART for each namespace, and logs that can be read from an offset.
const LOG_ATTRIBUTES: u8 = 0b101;
/// FUSES.
const COMPARE_AND_WRITE: u16 = 1;
/// VWC: there is no volatile cache, and a Flush may name all namespaces.
const NO_CACHE: u8 = 0b110;
/// WZSL: 32 MiB, which is the most that one command can name in blocks of 512 bytes.
const WRITE_ZEROES_SHIFT: u8 = 13;

/// NSFEAT: the preferred granularities and the optimal size are given.
const OPTIMAL_PERFORMANCE: u8 = 1 << 4;
/// NMIC: several controllers may share it.
const SHARED: u8 = 1;
/// RESCAP: persistence, all six types, and Ignore Existing Key as of revision 1.3.
const ALL_RESERVATIONS: u8 = 0xff;
/// DLFEAT: deallocated blocks read as zeros, and Write Zeroes may deallocate.
const DEALLOCATED_IS_ZERO: u8 = 0b1001;

pub(super) fn identify(
    controller: &registry::Controller,
    transport: &Profile,
    command: Identify,
    buffer: HostBuffer,
) -> Answer {
    buffer.require_length(identify::BYTES as u64)?;
    let Identify { structure, namespace: id, command_set } = command;
    if structure == select::CONTROLLER {
        return Ok(Reply::data(describe_controller(controller, transport).as_bytes()));
    }
    let volume = controller.volume.as_ref().ok_or(Status::INVALID_FIELD)?;
    let is_nvm_command_set = command_set == 0;
    match structure {
        select::NAMESPACE => {
            require_named_or_all(id)?;
            Ok(Reply::data(describe_namespace(volume, controller.read_only).as_bytes()))
        }
        select::ACTIVE_NAMESPACES => {
            require(id < ALL_NAMESPACES - 1, Status::INVALID_NAMESPACE)?;
            Ok(if id < NAMESPACE { Reply::data(NAMESPACE.to_le_bytes()) } else { Reply::done() })
        }
        select::NAMESPACE_DESCRIPTORS => {
            require_named(id)?;
            let entry = |kind| [&[kind, 16, 0, 0][..], volume.uuid.as_bytes()].concat();
            Ok(Reply::data([entry(descriptor::NGUID), entry(descriptor::UUID)].concat()))
        }
        select::COMMAND_SET_NAMESPACE if is_nvm_command_set => {
            require_named_or_all(id).map(|()| Reply::done())
        }
        select::COMMAND_SET_CONTROLLER if is_nvm_command_set => {
            Ok(Reply::data([0, WRITE_ZEROES_SHIFT]))
        }
        _ => Err(Status::INVALID_FIELD),
    }
}

fn describe_controller(controller: &registry::Controller, transport: &Profile) -> Controller {
    let max_transfer_shift = (limits::TRANSFER_BYTES / PAGE_BYTES).ilog2().to_le_bytes()[0];
    let discovery = Controller {
        serial: text::pad("", b' '),
        model: text::pad(MODEL, b' '),
        firmware: text::pad(FIRMWARE, b' '),
        max_transfer_shift,
        controller_id: controller.id.into(),
        version: properties::VERSION.into(),
        optional_events: events::DISCOVERY_NOTICES.into(),
        controller_type: DISCOVERY_CONTROLLER,
        event_request_limit: limits::EVENT_REQUESTS - 1,
        log_attributes: LOG_ATTRIBUTES,
        keep_alive_granularity: 10.into(),
        max_commands: limits::QUEUE_ENTRIES.into(),
        sgl_support: transport.sgl_support.into(),
        subsystem_nqn: text::pad(&controller.subsystem_nqn, 0),
        ..Controller::default()
    };
    let Some(volume) = &controller.volume else { return discovery };
    let optional_commands = Controller::COMPARE
        | Controller::DATASET_MANAGEMENT
        | Controller::WRITE_ZEROES
        | Controller::RESERVATIONS;
    Controller {
        serial: text::pad(&volume.uuid.simple().to_string(), b' '),
        multipath: MANY_PORTS_AND_CONTROLLERS,
        optional_events: events::NAMESPACE_NOTICES.into(),
        attributes: LONG_HOST_IDENTIFIERS.into(),
        controller_type: IO_CONTROLLER,
        abort_limit: 3,
        firmware_updates: ONE_FIXED_SLOT,
        warning_kelvin: temperature::WARNING_KELVIN.into(),
        critical_kelvin: temperature::CRITICAL_KELVIN.into(),
        submission_entry_size: 0x66,
        completion_entry_size: 0x44,
        namespace_count: NAMESPACE.into(),
        optional_commands: optional_commands.into(),
        fused_operations: COMPARE_AND_WRITE.into(),
        volatile_write_cache: NO_CACHE,
        command_capsule_size: ((64 + transport.capsule_bytes) / 16).into(),
        response_capsule_size: 1.into(),
        max_sgl_descriptors: 1,
        ..discovery
    }
}

fn describe_namespace(volume: &Volume, read_only: bool) -> Namespace {
    let last_block_of = |bytes: u64| {
        u16::try_from(bytes / u64::from(volume.block_size) - 1).unwrap_or(u16::MAX).into()
    };
    let (page, stripe) = (last_block_of(PAGE_BYTES), last_block_of(volume.stripe_bytes));
    let discard = last_block_of(remora_target::discard_granularity_bytes(volume));
    let blocks = volume.block_count().into();
    let mut formats = [BlockFormat::default(); 64];
    formats[0].block_shift = volume.block_size.ilog2().to_le_bytes()[0];
    Namespace {
        size: blocks,
        capacity: blocks,
        utilization: blocks,
        features: OPTIMAL_PERFORMANCE,
        multipath: SHARED,
        reservation_capabilities: ALL_RESERVATIONS,
        deallocate_features: DEALLOCATED_IS_ZERO,
        capacity_bytes: u128::from(volume.size()).into(),
        write_granularity: page,
        write_alignment: page,
        deallocate_granularity: discard,
        deallocate_alignment: discard,
        optimal_write: stripe,
        attributes: read_only.into(),
        nguid: volume.uuid.into_bytes(),
        formats,
        ..Namespace::default()
    }
}
