//! One command's data from the host: immediate, unsolicited, then in answer to R2Ts.

use remora_block::ByteRange;
use remora_loop::Instant;
use remora_net::Payload;
use remora_target::stall::Progress;

use super::sender::{Rejection, Sender};
use crate::login::keys::Parameters;
use crate::scsi::Sense;
use crate::wire::{Field, Header, NO_TAG, Pdu, flag, opcode};

pub(super) struct DataOut {
    /// The bytes that the command uses. A host may send more, which are dropped.
    pub payload: Payload,
    /// How many bytes the host has sent.
    offset: u32,
    sequence: Option<Sequence>,
    /// How many R2Ts were sent.
    pub r2t_count: u32,
}

/// A run of Data-Out PDUs that the host owes.
struct Sequence {
    transfer_tag: u32,
    end: u32,
    data_sn: u32,
    progress: Progress,
}

/// The most that a command may send unasked.
pub(super) fn first_burst(command: &Header, parameters: &Parameters) -> u32 {
    command.expected_length(flag::WRITE).min(parameters.first_burst_bytes)
}

/// Whether unsolicited Data-Out PDUs follow a command.
pub(super) fn has_unsolicited_data(command: &Header) -> bool {
    command.has(flag::WRITE) && !command.has(flag::FINAL)
}

/// Checks that what a command sends unasked is what the login agreed on.
pub(super) fn check_unsolicited(command: &Pdu<'_>, parameters: &Parameters) -> Result<(), Sense> {
    let allowed =
        if parameters.immediate_data { first_burst(&command.header, parameters) } else { 0 };
    let is_excess = command.data.len() > allowed as usize
        || (parameters.initial_r2t && has_unsolicited_data(&command.header));
    if is_excess { Err(Sense::UNEXPECTED_UNSOLICITED_DATA) } else { Ok(()) }
}

impl DataOut {
    /// Begins to take the data of `command` into pages laid out as `wanted`.
    pub fn new(
        command: &Pdu<'_>,
        wanted: ByteRange,
        parameters: &Parameters,
        now: Instant,
    ) -> Self {
        let end = first_burst(&command.header, parameters);
        // Nothing can follow immediate data that was the whole burst, whatever the final bit says.
        let is_more = has_unsolicited_data(&command.header) && command.data.len() < end as usize;
        let sequence =
            Sequence { transfer_tag: NO_TAG, end, data_sn: 0, progress: Progress::new(now) };
        let (payload, sequence) = (Payload::new(wanted), is_more.then_some(sequence));
        let mut data_out = Self { payload, offset: 0, sequence, r2t_count: 0 };
        data_out.take(command.data);
        data_out
    }

    /// Whether the host has yet to end a sequence.
    pub fn is_owed(&self) -> bool {
        self.sequence.is_some()
    }

    pub fn has_stalled(&self, now: Instant) -> bool {
        self.sequence.as_ref().is_some_and(|sequence| sequence.progress.has_stalled(now))
    }

    /// Takes a Data-Out PDU. The inner error fails the command, once the sequence has ended.
    pub fn receive(&mut self, pdu: &Pdu<'_>, now: Instant) -> Result<Result<(), Sense>, Rejection> {
        let header = &pdu.header;
        let sequence = self.sequence.as_mut().ok_or(Rejection::ProtocolError)?;
        if header.get(Field::TRANSFER_TAG) != sequence.transfer_tag {
            return Err(Rejection::InvalidField);
        }
        let (end, owed) = (self.offset as usize + pdu.data.len(), sequence.end as usize);
        // A PDU out of sequence means that one was lost to a digest error (section 7.9).
        let is_next = header.get(Field::DATA_SN) == sequence.data_sn
            && header.get(Field::BUFFER_OFFSET) == self.offset;
        // An unsolicited sequence may end early, and R2Ts then ask for the rest.
        let is_short = header.has(flag::FINAL) && end < owed && sequence.transfer_tag != NO_TAG;
        let outcome = if pdu.is_damaged || !is_next {
            Err(Sense::PROTOCOL_SERVICE_CRC_ERROR)
        } else if end > owed || is_short {
            Err(Sense::INCORRECT_AMOUNT_OF_DATA)
        } else {
            Ok(())
        };
        if outcome.is_ok() {
            sequence.progress.advance(pdu.data.len() as u64, now);
        }
        sequence.data_sn = sequence.data_sn.wrapping_add(1);
        if header.has(flag::FINAL) {
            self.sequence = None;
        }
        Ok(outcome.inspect(|()| self.take(pdu.data)))
    }

    /// Asks for the next burst of the data that is missing.
    pub fn solicit(
        &mut self,
        command: &Header,
        transfer_tag: u32,
        sender: &mut Sender,
        now: Instant,
    ) {
        let missing = u32::try_from(self.payload.missing()).expect("at most one transfer");
        let length = missing.min(sender.parameters.burst_bytes);
        let r2t = Header::new(opcode::R2T, flag::FINAL, command.task_tag())
            .with_lun(command.lun())
            .with(Field::TRANSFER_TAG, transfer_tag)
            .with(Field::DATA_SN, self.r2t_count)
            .with(Field::BUFFER_OFFSET, self.offset)
            .with(Field::DESIRED_LENGTH, length);
        sender.notify(r2t, &[]);
        self.r2t_count += 1;
        let end = self.offset + length;
        self.sequence =
            Some(Sequence { transfer_tag, end, data_sn: 0, progress: Progress::new(now) });
    }

    fn take(&mut self, data: &[u8]) {
        self.offset += u32::try_from(data.len()).expect("at most one segment");
        let used = data.len().min(self.payload.missing());
        if used > 0 {
            self.payload.extend(&data[..used]);
        }
    }
}
