//! RESERVE, RELEASE and PERSISTENT RESERVE IN and OUT, in the terms of `remora_reservations`.

use data_encoding::HEXLOWER;
use remora_block::BlockError;
use remora_reservations::{Command, Host, Key, Kind, Registrant, ReservationError, State};
use remora_target::Deadline;

use super::cdb::Cdb;
use super::disk::Disk;
use super::encoding::{number, with_length};
use super::inquiry::{RELATIVE_TARGET_PORT, terminated};
use super::job::{Job, Reply};
use super::sense::{Failure, Sense};
use super::table::CommandName;

const READ_KEYS: u8 = 0;
const READ_RESERVATION: u8 = 1;
const REPORT_CAPABILITIES: u8 = 2;

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE_EXISTING_KEY: u8 = 6;

const PERSIST: u8 = 0x01;
const SPECIFY_INITIATOR_PORTS: u8 = 0x08;

pub(super) async fn change(job: &Job) -> Result<(), Failure> {
    let cdb = &job.command.cdb;
    let command = match job.command.entry.name {
        CommandName::PersistentReserveOut => decode(cdb, &job.bytes())?,
        // Neither extents nor third parties.
        _ if cdb[1] & 0x1f != 0 => return Err(Sense::invalid_field(1).into()),
        CommandName::Reserve => Command::ReserveUnit,
        _ => Command::ReleaseUnit,
    };
    // A host that may only read must not be able to shut out those that write.
    if job.disk.is_read_only() {
        return Err(Sense::WRITE_PROTECTED.into());
    }
    let (disk, mut deadline) = (&job.disk, Deadline::default());
    loop {
        match disk.reservations().execute(command).await {
            Err(ReservationError::Storage(BlockError::Unavailable))
                if disk.hold().wait(disk.volume().id, &mut deadline, || job.check()).await? => {}
            outcome => return Ok(outcome?),
        }
    }
}

/// ALL_TG_PT needs no attention, since there is one target port.
fn decode(cdb: &Cdb, list: &[u8]) -> Result<Command, Sense> {
    if list.get(20).is_some_and(|flags| flags & SPECIFY_INITIATOR_PORTS != 0) {
        return Err(Sense::INVALID_FIELD_IN_PARAMETER_LIST);
    } else if list.len() != 24 {
        return Err(Sense::PARAMETER_LIST_LENGTH_ERROR);
    }
    let (key, other) = (Key(number(&list[..8])), Key(number(&list[8..16])));
    let persist = list[20] & PERSIST != 0;
    // The scope, in the upper half, must be zero: the whole logical unit.
    let kind = Kind::from_scsi_code(cdb[2]);
    Ok(match cdb.service_action() {
        REGISTER => Command::SetKey { key: Some(key), new_key: other, persist },
        REGISTER_AND_IGNORE_EXISTING_KEY => Command::SetKey { key: None, new_key: other, persist },
        RESERVE => Command::Acquire { key, kind: kind.ok_or(Sense::invalid_field(2))? },
        RELEASE => Command::Release { key, kind },
        CLEAR => Command::Clear { key },
        action => Command::Preempt { key, victim: other, kind, abort: action == PREEMPT_AND_ABORT },
    })
}

pub(super) fn report(cdb: &Cdb, disk: &Disk) -> Result<Reply, Failure> {
    let state = disk.reservations().state();
    if state.is_unit_reserved() {
        return Err(Failure::ReservationConflict);
    }
    let registrants = state.registrants().iter();
    let body = match cdb.service_action() {
        READ_KEYS => registrants.flat_map(|registrant| registrant.key.0.to_be_bytes()).collect(),
        READ_RESERVATION => reservation(&state).unwrap_or_default(),
        // CRH, ATP_C and PTPL_C; the type mask is valid; which commands the types allow; all six types.
        REPORT_CAPABILITIES => {
            return Ok(vec![0, 8, 0x15, 0xb0 | u8::from(state.persists()), 0xea, 0x01, 0, 0]);
        }
        _ => registrants.flat_map(|registrant| full_status(registrant, &state)).collect(),
    };
    Ok(with_length::<4>([&state.generation().to_be_bytes()[..], &[0; 4], &body].concat(), 4))
}

fn reservation(state: &State) -> Option<Vec<u8>> {
    let (kind, holder) = (state.kind()?, state.registrants().iter().find(|one| one.holds)?);
    let key = if kind.is_held_by_all() { Key::NONE } else { holder.key };
    Some([key.0.to_be_bytes(), [0, 0, 0, 0, 0, kind.scsi_code(), 0, 0]].concat())
}

fn full_status(registrant: &Registrant, state: &State) -> Vec<u8> {
    let kind = state.kind().filter(|_| registrant.holds).map_or(0, Kind::scsi_code);
    let mut descriptor = registrant.key.0.to_be_bytes().to_vec();
    descriptor.extend([0, 0, 0, 0, registrant.holds.into(), kind, 0, 0, 0, 0]);
    descriptor.extend(RELATIVE_TARGET_PORT.to_be_bytes());
    descriptor.extend([0; 4]);
    descriptor.extend(transport_id(&registrant.host));
    with_length::<4>(descriptor, 20)
}

fn transport_id(host: &Host) -> Vec<u8> {
    match host {
        Host::Iscsi { name, isid } => {
            let mut port = terminated(format!("{name},i,0x{}", HEXLOWER.encode(isid)));
            port.resize(port.len().max(20), 0);
            with_length::<2>([vec![0x45, 0, 0, 0], port].concat(), 2)
        }
        // SCSI has no format for an NVMe host, so this is "no specific protocol".
        Host::Nvme(identifier) => [&[0x0f, 0, 0, 0, 0, 0, 0, 0], &identifier[..]].concat(),
    }
}
