//! Task management and logout (RFC 7143, 11.5 and 11.14): requests that end commands, and are
//! answered only when those can no longer change the volume.

use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Context;

use remora_loop::LocalFuture;

use super::sender::{Order, Rejection, Sender};
use super::tasks::Tasks;
use crate::handle::ConnectionHandle;
use crate::limits;
use crate::registry::Registry;
use crate::scsi::LUN_ZERO;
use crate::wire::{Field, Header, flag, opcode, precedes};

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
const CLEAR_TASK_SET: u8 = 4;
const LOGICAL_UNIT_RESET: u8 = 5;
const TARGET_WARM_RESET: u8 = 6;
const TARGET_COLD_RESET: u8 = 7;
const TASK_REASSIGN: u8 = 8;

const COMPLETE: u8 = 0;
const NO_SUCH_TASK: u8 = 1;
const NO_SUCH_LUN: u8 = 2;
const REASSIGNMENT_NOT_SUPPORTED: u8 = 4;
const NOT_SUPPORTED: u8 = 5;

const CLOSE_SESSION: u8 = 0;
const CLOSE_CONNECTION: u8 = 1;
const REMOVE_FOR_RECOVERY: u8 = 2;
const RECOVERY_NOT_SUPPORTED: u8 = 2;

/// Responses that wait, in order.
#[derive(Default)]
pub(super) struct Management {
    pending: VecDeque<(Header, Option<LocalFuture<()>>)>,
    /// Whether the last of them is the connection's last word.
    is_closing: bool,
}

impl Management {
    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    pub fn has_closed(&self) -> bool {
        self.is_closing && self.pending.is_empty()
    }

    pub fn manage(
        &mut self,
        request: &Header,
        registry: &Rc<Registry>,
        handle: &Rc<ConnectionHandle>,
        tasks: &mut Tasks,
        sender: &mut Sender,
    ) -> Result<(), Rejection> {
        self.check_room(request)?;
        let (function, mut work) = (request.flags() & !flag::FINAL, None::<LocalFuture<()>>);
        let response = match function {
            ABORT_TASK..=LOGICAL_UNIT_RESET if request.lun() != LUN_ZERO => NO_SUCH_LUN,
            ABORT_TASK if tasks.abort(Some(request.get(Field::REFERENCED_TAG))) => COMPLETE,
            ABORT_TASK => abort_unsent(request, sender),
            // Each nexus has a task set of its own, so these two are the same.
            ABORT_TASK_SET | CLEAR_TASK_SET => {
                tasks.abort(None);
                COMPLETE
            }
            LOGICAL_UNIT_RESET | TARGET_WARM_RESET | TARGET_COLD_RESET => {
                let disk = tasks.disk().clone();
                tasks.abort(None);
                disk.reset();
                self.is_closing = function == TARGET_COLD_RESET;
                // A host that may only read must not be able to disturb those that write.
                if !disk.is_read_only() {
                    work = Some(Box::pin(registry.clone().reset(
                        handle.clone(),
                        disk,
                        self.is_closing,
                    )));
                }
                COMPLETE
            }
            TASK_REASSIGN => REASSIGNMENT_NOT_SUPPORTED,
            _ => NOT_SUPPORTED,
        };
        self.queue(opcode::TASK_MANAGEMENT_RESPONSE, request, response, work);
        Ok(())
    }

    pub fn log_out(
        &mut self,
        request: &Header,
        tasks: Option<&mut Tasks>,
    ) -> Result<(), Rejection> {
        self.check_room(request)?;
        match request.flags() & !flag::FINAL {
            CLOSE_SESSION | CLOSE_CONNECTION => {
                let work = tasks.map(|tasks| -> LocalFuture<()> {
                    tasks.abort(None);
                    Box::pin(tasks.disk().close())
                });
                self.is_closing = true;
                self.queue(opcode::LOGOUT_RESPONSE, request, COMPLETE, work);
            }
            REMOVE_FOR_RECOVERY => {
                self.queue(opcode::LOGOUT_RESPONSE, request, RECOVERY_NOT_SUPPORTED, None);
            }
            _ => return Err(Rejection::InvalidField),
        }
        Ok(())
    }

    /// Sends what is ready. Call it only when no aborted command is still running.
    pub fn poll(&mut self, context: &mut Context<'_>, sender: &mut Sender) {
        while let Some((response, work)) = self.pending.front_mut() {
            if work.as_mut().is_some_and(|work| work.as_mut().poll(context).is_pending()) {
                return;
            }
            sender.respond(*response, &[]);
            self.pending.pop_front();
        }
    }

    fn check_room(&self, request: &Header) -> Result<(), Rejection> {
        match self.pending.len() {
            ..limits::IMMEDIATE_REQUESTS => Ok(()),
            _ if request.is_immediate() => Err(Rejection::TooManyImmediate),
            _ => Err(Rejection::ProtocolError),
        }
    }

    fn queue(&mut self, opcode: u8, request: &Header, response: u8, work: Option<LocalFuture<()>>) {
        let header = Header::new(opcode, flag::FINAL, request.task_tag());
        self.pending.push_back((header.with_bytes(2, &[response]), work));
    }
}

/// A command that the host numbered and never sent counts as received and aborted (11.6.1).
fn abort_unsent(request: &Header, sender: &mut Sender) -> u8 {
    let referenced = request.get(Field::REF_CMD_SN);
    let was_unsent = precedes(referenced, request.get(Field::CMD_SN))
        && !matches!(sender.count(referenced), Order::Outside);
    if was_unsent { COMPLETE } else { NO_SUCH_TASK }
}
