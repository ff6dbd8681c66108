//! Text requests, whose one real use is SendTargets (RFC 7143, 11.10 and appendix C).

use std::rc::Rc;

use super::sender::{Rejection, Sender};
use crate::access::target_name;
use crate::handle::ConnectionHandle;
use crate::limits;
use crate::login::PORTAL_GROUP;
use crate::registry::Registry;
use crate::wire::{Field, Header, NO_TAG, Pdu, flag, opcode, text};

/// The transfer tag by which a host asks to go on. There is one exchange at a time.
const GO_ON: u32 = 1;

pub(super) struct Discovery {
    registry: Rc<Registry>,
    portal: String,
    /// The task tag of an exchange that is not over.
    open: Option<u32>,
    request: Vec<u8>,
    /// What the host has yet to fetch.
    reply: Vec<u8>,
}

impl Discovery {
    pub fn new(registry: Rc<Registry>, portal: String) -> Self {
        Self { registry, portal, open: None, request: Vec::new(), reply: Vec::new() }
    }

    pub fn receive(
        &mut self,
        pdu: &Pdu<'_>,
        handle: &ConnectionHandle,
        sender: &mut Sender,
    ) -> Result<(), Rejection> {
        let (header, task_tag) = (&pdu.header, pdu.header.task_tag());
        match header.get(Field::TRANSFER_TAG) {
            NO_TAG => (self.request, self.reply) = Default::default(),
            GO_ON if self.open == Some(task_tag) => {}
            _ => return Err(Rejection::InvalidField),
        }
        self.request.extend(pdu.data);
        // New questions may not pile up behind answers that the host has not fetched.
        if self.request.len() > if self.reply.is_empty() { limits::TEXT_BYTES } else { 0 } {
            return Err(Rejection::ProtocolError);
        }
        if !header.has(flag::CONTINUE) {
            self.answer(handle, sender)?;
        }

        let length = self.reply.len().min(sender.parameters.peer_segment_bytes as usize);
        let rest = self.reply.split_off(length);
        let piece = std::mem::replace(&mut self.reply, rest);
        let (flags, transfer_tag) = match (self.reply.is_empty(), header.has(flag::FINAL)) {
            (true, true) => (flag::FINAL, NO_TAG),
            (true, false) => (0, GO_ON),
            (false, _) => (flag::CONTINUE, GO_ON),
        };
        self.open = (transfer_tag == GO_ON).then_some(task_tag);
        let response = Header::new(opcode::TEXT_RESPONSE, flags, task_tag);
        sender.respond(response.with(Field::TRANSFER_TAG, transfer_tag), &piece);
        Ok(())
    }

    fn answer(&mut self, handle: &ConnectionHandle, sender: &mut Sender) -> Result<(), Rejection> {
        let request = std::mem::take(&mut self.request);
        let pairs = text::pairs(&request).ok_or(Rejection::ProtocolError)?;
        if let Some(wanted) = text::find(&pairs, "SendTargets") {
            self.list_targets(wanted, handle);
        }
        for (key, value) in pairs {
            match key {
                "SendTargets" => {}
                "MaxRecvDataSegmentLength" | "InitiatorAlias" => {
                    sender.parameters.negotiate(key, value, &mut self.reply);
                }
                // Every other key that we know belongs to the login, and none takes an empty value.
                _ => sender.parameters.clone().negotiate(key, "", &mut self.reply),
            }
        }
        Ok(())
    }

    fn list_targets(&mut self, wanted: &str, handle: &ConnectionHandle) {
        let access = self.registry.access();
        let Some(identity) = handle.identity() else { return };
        let Some(rights) = access.rights(&identity.initiator) else { return };
        // A normal session learns only of its own target.
        let volumes = match &identity.volume {
            Some(_) if wanted == "All" => {
                return text::put(&mut self.reply, "SendTargets", "Reject");
            }
            Some(volume) => vec![volume.clone()],
            None => self.registry.blocks().volumes(),
        };
        let wants_all = wanted == if identity.volume.is_some() { "" } else { "All" };
        for volume in volumes.iter().filter(|volume| rights.sees(volume)) {
            let name = target_name(volume);
            if wants_all || name.eq_ignore_ascii_case(wanted) {
                text::put(&mut self.reply, "TargetName", name);
                text::put(
                    &mut self.reply,
                    "TargetAddress",
                    format!("{},{PORTAL_GROUP}", self.portal),
                );
            }
        }
    }
}
