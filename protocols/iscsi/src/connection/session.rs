//! The full feature phase: sends each PDU where it belongs, and answers pings itself.

use std::rc::Rc;
use std::task::{Context, Poll};

use remora_loop::Instant;

use super::discovery::Discovery;
use super::management::Management;
use super::sender::{Order, Rejection, Sender};
use super::tasks::Tasks;
use crate::handle::ConnectionHandle;
use crate::limits;
use crate::registry::Registry;
use crate::wire::{Field, FramingError, Header, NO_TAG, Pdu, flag, opcode};

pub(super) struct Session {
    registry: Rc<Registry>,
    handle: Rc<ConnectionHandle>,
    discovery: Discovery,
    /// `None` in a discovery session.
    tasks: Option<Tasks>,
    management: Management,
    /// Why we have ended the session, if we have. What is in the outbox is still sent.
    broken_off: Option<&'static str>,
    last_heard: Instant,
    has_pinged: bool,
}

impl Session {
    pub fn new(
        registry: &Rc<Registry>,
        handle: &Rc<ConnectionHandle>,
        portal: String,
        now: Instant,
    ) -> Self {
        let initiator = &handle.identity().expect("the host has logged in").initiator;
        Self {
            registry: registry.clone(),
            handle: handle.clone(),
            discovery: Discovery::new(registry.clone(), portal),
            tasks: handle.disk().map(|disk| Tasks::new(registry, initiator, disk.clone())),
            management: Management::default(),
            broken_off: None,
            last_heard: now,
            has_pinged: false,
        }
    }

    pub fn is_listening(&self) -> bool {
        self.broken_off.is_none() && !self.management.is_closing()
    }

    pub fn has_said_all(&self) -> bool {
        self.broken_off.is_some() || self.management.has_closed()
    }

    /// Why the session has ended, unless its connection was simply lost or cut.
    pub fn ending(&self) -> Option<&'static str> {
        let has_left = self.management.is_closing();
        self.broken_off.or(has_left.then_some("the host has logged out or reset the target"))
    }

    pub fn receive(&mut self, pdu: &Pdu<'_>, sender: &mut Sender, now: Instant) {
        (self.last_heard, self.has_pinged) = (now, false);
        if let Err(rejection) = self.route(pdu, sender, now) {
            sender.reject(&pdu.header, rejection);
            // A rejected command leaves a gap in CmdSN, and at level 0 only a new login closes it.
            let is_harmless = matches!(rejection, Rejection::TooManyImmediate)
                || (matches!(rejection, Rejection::NotSupported) && !is_counted(&pdu.header));
            if !is_harmless {
                self.break_off(format_args!(
                    "{rejection:?} in opcode {:#04x}",
                    pdu.header.opcode()
                ));
            }
        }
    }

    pub fn lose_framing(&mut self, error: FramingError, sender: &mut Sender) {
        if let FramingError::TooLong(header) = error {
            sender.reject(&header, Rejection::ProtocolError);
        }
        self.break_off(error);
    }

    pub fn poll(&mut self, context: &mut Context<'_>, sender: &mut Sender, now: Instant) {
        if let Some(tasks) = &mut self.tasks {
            tasks.poll(context, sender, now);
            if let Some(transfer_tag) = tasks.disk().gate().take_ping(now) {
                ping(transfer_tag, sender);
            }
            if tasks.disk().hold().has_ended() && self.broken_off.is_none() {
                self.broken_off = Some("the volume's array is down");
                self.close();
            }
        }
        if !self.tasks.as_ref().is_some_and(Tasks::is_aborting) {
            self.management.poll(context, sender);
        }
    }

    /// What the host has failed to do in time, if anything.
    pub fn check_deadlines(&mut self, sender: &mut Sender, now: Instant) -> Option<&'static str> {
        let silence = now - self.last_heard;
        if silence >= limits::PING_AFTER + limits::STALL_TIME {
            return Some("it has gone silent");
        }
        let tasks = self.tasks.as_ref()?;
        if silence >= limits::PING_AFTER && !std::mem::replace(&mut self.has_pinged, true) {
            ping(0, sender);
        }
        if tasks.disk().gate().is_overdue(now) {
            return Some("it did not answer a ping");
        }
        tasks.is_starved(now).then_some("it did not send the data of a write")
    }

    pub fn close(&mut self) {
        if let Some(tasks) = &mut self.tasks {
            tasks.abort(None);
        }
    }

    pub fn poll_drained(&mut self, context: &mut Context<'_>, sender: &mut Sender) -> Poll<()> {
        let Some(tasks) = &mut self.tasks else { return Poll::Ready(()) };
        tasks.poll(context, sender, self.last_heard);
        if tasks.is_aborting() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn route(&mut self, pdu: &Pdu<'_>, sender: &mut Sender, now: Instant) -> Result<(), Rejection> {
        let header = &pdu.header;
        if pdu.is_damaged && header.opcode() != opcode::DATA_OUT {
            return Err(Rejection::DataDigest);
        }
        if is_counted(header) {
            match sender.count(header.get(Field::CMD_SN)) {
                Order::Next => {}
                Order::Outside => return Ok(()),
                Order::Gap => return Err(Rejection::ProtocolError),
            }
        }
        match (header.opcode(), &mut self.tasks) {
            (opcode::SCSI_COMMAND, Some(tasks)) => tasks.receive_command(pdu, sender, now),
            (opcode::DATA_OUT, Some(tasks)) => tasks.receive_data(pdu, sender, now),
            (opcode::TASK_MANAGEMENT, Some(tasks)) => {
                self.management.manage(header, &self.registry, &self.handle, tasks, sender)
            }
            (opcode::LOGOUT, tasks) => self.management.log_out(header, tasks.as_mut()),
            (opcode::TEXT, _) => self.discovery.receive(pdu, &self.handle, sender),
            (opcode::NOP_OUT, tasks) => {
                if let Some(tasks) = tasks {
                    tasks.disk().gate().handle_answer(header.get(Field::TRANSFER_TAG));
                }
                answer_ping(pdu, sender);
                Ok(())
            }
            (opcode::SCSI_COMMAND..=opcode::DATA_OUT, _) => Err(Rejection::ProtocolError),
            _ => Err(Rejection::NotSupported),
        }
    }

    fn break_off(&mut self, why: impl std::fmt::Display) {
        tracing::warn!(peer = %self.handle.peer(), "dropped an iSCSI host: {why}");
        self.broken_off = Some("the host has broken the protocol");
        self.close();
    }
}

/// Whether a request takes a CmdSN.
fn is_counted(header: &Header) -> bool {
    use opcode::{LOGOUT, NOP_OUT, SCSI_COMMAND, TASK_MANAGEMENT, TEXT};
    !header.is_immediate()
        && matches!(header.opcode(), NOP_OUT | SCSI_COMMAND | TASK_MANAGEMENT | TEXT | LOGOUT)
}

/// Any transfer tag other than `NO_TAG` asks for an answer, which carries it back.
fn ping(transfer_tag: u32, sender: &mut Sender) {
    let header = Header::new(opcode::NOP_IN, flag::FINAL, NO_TAG);
    sender.notify(header.with(Field::TRANSFER_TAG, transfer_tag), &[]);
}

fn answer_ping(pdu: &Pdu<'_>, sender: &mut Sender) {
    if pdu.header.task_tag() != NO_TAG {
        let header = Header::new(opcode::NOP_IN, flag::FINAL, pdu.header.task_tag())
            .with_lun(pdu.header.lun())
            .with(Field::TRANSFER_TAG, NO_TAG);
        let echoed = pdu.data.len().min(sender.parameters.peer_segment_bytes as usize);
        sender.respond(header, &pdu.data[..echoed]);
    }
}
