//! The four reservation commands (Base, 8.1.22), in terms that SCSI shares.

use remora_nvme_spec::reservation::{Registrant, ReportHeader};
use remora_nvme_spec::{Status, fabrics};
use remora_reservations::{Command as Change, Host, Key, Kind};
use uuid::Uuid;
use zerocopy::IntoBytes;

use super::namespace::{Namespace, require_named};
use super::plan::{Answer, Reply, require};
use crate::parse::{
    HostBuffer, Persistence, RegisterAction, Report, Reservation, ReservationAction,
};
use crate::registry::RegistryClient;

/// What a Reservation Register, Acquire or Release asks for. Its `data` holds the keys.
pub(super) fn change(command: Reservation, data: &[u8]) -> Result<Change, Status> {
    let Reservation { namespace, action, ignores_key, kind } = command;
    require_named(namespace)?;
    let key_at = |index: usize| {
        let bytes = data.as_chunks().0.get(index).ok_or(Status::SGL_LENGTH_INVALID)?;
        Ok(Key(u64::from_le_bytes(*bytes)))
    };
    let (key, kind) = (key_at(0)?, Kind::from_nvme_code(kind));
    match action {
        ReservationAction::Register(action, persistence) => {
            register(action, persistence, (!ignores_key).then_some(key), key_at(1)?)
        }
        _ if ignores_key => Err(Status::INVALID_FIELD),
        ReservationAction::Acquire => {
            Ok(Change::Acquire { key, kind: kind.ok_or(Status::INVALID_FIELD)? })
        }
        ReservationAction::Preempt { abort } => {
            Ok(Change::Preempt { key, victim: key_at(1)?, kind, abort })
        }
        ReservationAction::Release => Ok(Change::Release { key, kind }),
        ReservationAction::Clear => Ok(Change::Clear { key }),
        ReservationAction::Reserved => Err(Status::INVALID_FIELD),
    }
}

fn register(
    action: RegisterAction,
    persistence: Persistence,
    key: Option<Key>,
    new_key: Key,
) -> Result<Change, Status> {
    let persist = match persistence {
        Persistence::Unchanged => None,
        Persistence::Set(persist) => Some(persist),
        Persistence::Reserved => return Err(Status::INVALID_FIELD),
    };
    match action {
        RegisterAction::Register => Ok(Change::Register { new_key, persist }),
        RegisterAction::Unregister => Ok(Change::Unregister { key, persist }),
        // Linux unregisters as SCSI does, by replacing the key with zero.
        RegisterAction::Replace if new_key == Key::NONE => Ok(Change::Unregister { key, persist }),
        RegisterAction::Replace => Ok(Change::Replace { key, new_key, persist }),
        RegisterAction::Reserved => Err(Status::INVALID_FIELD),
    }
}

pub(super) async fn report(
    registry: &RegistryClient,
    namespace: &Namespace,
    report: Report,
    buffer: HostBuffer,
) -> Answer {
    require_named(report.namespace)?;
    buffer.require_length(report.bytes)?;
    // The short form has no room for the identifiers that fabrics hosts have.
    require(report.is_extended, Status::HOST_ID_INCONSISTENT)?;

    let (state, volume) = (namespace.reservations().state(), namespace.volume().id);
    let header = ReportHeader {
        generation: state.generation().into(),
        reservation_type: state.kind().map_or(0, Kind::nvme_code),
        registrants: u16::try_from(state.registrants().len()).expect("they are few").into(),
        persists: state.persists().into(),
        ..ReportHeader::default()
    };
    let report = registry.ask(move |registry, _| {
        let mut report = header.as_bytes().to_vec();
        for registrant in state.registrants() {
            let host_id = host_id(&registrant.host);
            let controller = registry.controller_of(volume, host_id);
            let entry = Registrant {
                controller_id: controller.unwrap_or(fabrics::ANY_CONTROLLER).into(),
                holds: registrant.holds.into(),
                key: registrant.key.0.into(),
                host_id: host_id.into_bytes(),
                ..Registrant::default()
            };
            report.extend(entry.as_bytes());
        }
        report
    });
    Ok(Reply::data(report.await))
}

/// An iSCSI registrant is shown under an identifier made from its name.
fn host_id(host: &Host) -> Uuid {
    match host {
        Host::Nvme(id) => Uuid::from_bytes(*id),
        Host::Iscsi { name, isid } => Uuid::new_v5(&Uuid::nil(), &[name.as_bytes(), isid].concat()),
    }
}
