//! NVMe/TCP under a queue pair, as a state machine that touches neither sockets nor clocks.

mod output;
mod pace;

use std::rc::Rc;
use std::task::{Context, Waker};

use remora_net::{Outbox, Payload};
use remora_nvme_spec::tcp::{Transfer, fatal, kind};
use remora_target::stall::{Progress, StallClock};

use crate::limits;
use crate::pdu::{Decoder, Event, Fault, Framing, Header};
use crate::queue::{Dismissed, QueuePair};
use crate::resources::Resources;
use crate::transport::Path;
use output::Output;
use pace::Pace;

/// How much of a faulty PDU a termination request may quote.
const QUOTED_BYTES: usize = 128;

/// Why a connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    /// The host ended it.
    #[error("the host hung up")]
    HungUp,
    /// Its controller was reset or has ended.
    #[error("its controller was reset or has ended")]
    Dismissed,
    /// The host broke the transport's rules. The outbox ends with a PDU that says so.
    #[error(transparent)]
    Fault(Fault),
    /// The host took too long.
    #[error("the host did not {0} in time")]
    TimedOut(&'static str),
}

/// The target's end of one queue. It stays on the reactor that made it.
///
/// Whenever there is input or its task is woken, its driver repeats three steps for as long as
/// the first or the last says that there is more to do: [`advance`](Self::advance), send what is
/// in the [`outbox`](Self::outbox), [`handle_sent`](Self::handle_sent). It also calls
/// [`tick`](Self::tick) every second, and [`close`](Self::close) after any [`Ending`].
pub struct Connection {
    queue: QueuePair<Output>,
    decoder: Decoder,
    is_initialized: bool,
    pace: Pace,
    is_in_burst: bool,
    /// The command that the current PDU's data is for.
    receiving: Option<usize>,
    is_in_pdu: bool,
    /// Since when it has been.
    pdu: Progress,
    clock: StallClock,
}

impl Connection {
    /// A connection that has just been accepted. `waker` must wake its driver.
    pub(crate) fn open(resources: Rc<Resources>, path: Path, waker: Waker) -> Self {
        let clock = StallClock::default();
        Self {
            queue: QueuePair::new(resources, Output::default(), path, waker),
            decoder: Decoder::default(),
            is_initialized: false,
            pace: Pace::default(),
            is_in_burst: false,
            receiving: None,
            is_in_pdu: false,
            pdu: clock.begin(),
            clock,
        }
    }

    /// Takes a batch of commands from `input`, and queues the replies that are ready. Gives how
    /// many bytes were taken, and whether more can be done at once. The rest of the input must be
    /// offered again.
    pub fn advance(
        &mut self,
        context: &mut Context<'_>,
        input: &[u8],
    ) -> Result<(usize, bool), Ending> {
        self.queue.start_poll(context).map_err(|Dismissed| Ending::Dismissed)?;
        if !self.is_in_burst {
            self.pace.begin_burst(self.queue.outstanding());
        }
        let mut rest = input;
        self.is_in_burst = self.take_input(context, &mut rest)?;
        self.queue.end_poll(context).map_err(|Dismissed| Ending::Dismissed)?;
        Ok((input.len() - rest.len(), self.is_in_burst && !self.is_paused()))
    }

    /// What is to be sent.
    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.queue.transport().outbox
    }

    /// Takes back the buffers of what has been sent, and says whether more can be done now.
    pub fn handle_sent(&mut self) -> bool {
        self.queue.handle_sent() && (self.is_in_burst || self.queue.needs_buffers())
    }

    /// Whether no input will be taken until some command has ended.
    #[inline]
    pub fn is_paused(&self) -> bool {
        self.queue.is_paused() && !self.decoder.is_in_data()
    }

    /// Whether it has stopped waiting for its array. The outbox then ends with the held commands' answers.
    pub(crate) fn has_given_up(&self) -> bool {
        self.queue.has_given_up()
    }

    /// Whether the host has made this an admin queue.
    pub fn is_admin_queue(&self) -> bool {
        self.queue.is_admin_queue()
    }

    /// Lets a second pass.
    pub fn tick(&mut self) -> Result<(), Ending> {
        self.pace.tick();
        let is_paused = self.is_paused();
        self.clock.tick(is_paused);
        if !self.is_in_pdu {
            self.pdu = self.clock.begin();
        } else if self.clock.has_stalled(self.pdu) {
            return Err(Ending::TimedOut("finish a PDU"));
        }
        self.queue.tick(is_paused).map_err(Ending::TimedOut)
    }

    /// Ends the queue, and gives what was still to be sent. Await the future too: it keeps the
    /// buffers of what was submitted on the budget, so that hanging up is no way round it.
    pub fn close(self) -> (Outbox, impl Future<Output = ()>) {
        let (output, drained) = self.queue.close();
        (output.outbox, drained)
    }

    /// Takes PDUs off the front of `input`, up to a batch of commands, and says whether it
    /// stopped short of what `input` holds.
    fn take_input(&mut self, context: &mut Context<'_>, input: &mut &[u8]) -> Result<bool, Ending> {
        let (batch, mut commands) = (self.pace.batch(), 0);
        let stopped_short = loop {
            if !self.decoder.is_in_data() && (commands >= batch || self.is_paused()) {
                break !input.is_empty();
            }
            let start = *input;
            let handled = match self.decoder.next(input) {
                Ok(None) => break false,
                Ok(Some(Event::Header(header))) if header.kind == kind::HOST_TERMINATE => {
                    return Err(Ending::HungUp);
                }
                Ok(Some(Event::Header(header))) => {
                    commands += usize::from(header.kind == kind::COMMAND);
                    self.handle_header(context, header)
                }
                Ok(Some(Event::Data(data))) => {
                    self.receiving_payload().into_iter().for_each(|payload| payload.extend(data));
                    Ok(())
                }
                Ok(Some(Event::End { intact })) => {
                    self.handle_end_of_data(intact);
                    Ok(())
                }
                Err(fault) => Err(fault),
            };
            if let Err(fault) = handled {
                let header_bytes = usize::from(start[2]).clamp(8, QUOTED_BYTES).min(start.len());
                self.queue.transport().terminate(fault, &start[..header_bytes]);
                return Err(Ending::Fault(fault));
            }
        };
        self.pace.count_commands(commands);
        self.is_in_pdu = self.decoder.is_in_data() || !(stopped_short || input.is_empty());
        Ok(stopped_short)
    }

    /// Where the next bytes of the stream belong, and how many of them, if they are a command's
    /// data. The caller may put them there, and then calls [`Self::handle_placed_data`].
    pub fn wanted_data(&mut self) -> Option<(&mut Payload, usize)> {
        let wanted = self.decoder.data_left();
        Some((self.receiving_payload().filter(|_| wanted > 0)?, wanted))
    }

    /// Accounts for `count` bytes that were put where [`Self::wanted_data`] said.
    pub fn handle_placed_data(&mut self, count: usize) {
        let payload = self.receiving.and_then(|key| self.queue.payload(key));
        let payload = payload.expect("data was wanted");
        let placed = payload.slices(payload.filled() - count..payload.filled());
        placed.for_each(|data| self.decoder.pass_over(data));
    }

    /// `None` for the data of a command that was refused, which is thrown away.
    fn receiving_payload(&mut self) -> Option<&mut Payload> {
        self.queue.payload(self.receiving?)
    }

    #[inline]
    fn handle_header(
        &mut self,
        context: &mut Context<'_>,
        header: Header<'_>,
    ) -> Result<(), Fault> {
        self.pdu = self.clock.begin();
        match (header.kind, self.is_initialized) {
            (kind::COMMAND, true) => {
                if header.data_bytes > limits::CAPSULE_BYTES {
                    return Err(Fault::new(fatal::DATA_LIMIT_EXCEEDED, 0, "too large a capsule"));
                }
                if self.queue.is_full() {
                    return Err(Fault::sequence("more commands than its queue has entries"));
                }
                let command = self.queue.begin(context, &header.specific(), header.data_bytes);
                self.pace.read_bytes = command.read_bytes;
                self.receiving = (header.data_bytes > 0).then_some(command.key);
                Ok(())
            }
            (kind::HOST_DATA, true) => self.handle_data_header(header),
            (kind::INITIALIZE_REQUEST, false) => {
                self.decoder.framing = Framing::asked_by(&header.specific())?;
                self.queue.transport().initialize(self.decoder.framing);
                self.is_initialized = true;
                Ok(())
            }
            (kind::COMMAND | kind::HOST_DATA | kind::INITIALIZE_REQUEST, _) => {
                Err(Fault::sequence("a PDU out of turn"))
            }
            _ => Err(Fault::field(0, "a PDU that only controllers send")),
        }
    }

    fn handle_data_header(&mut self, header: Header<'_>) -> Result<(), Fault> {
        let transfer: Transfer = header.specific();
        let key = usize::from(transfer.tag.get());
        let Some((id, payload)) = self.queue.expected_data(key) else {
            return Err(Fault::field(10, "data that was not asked for"));
        };
        if transfer.command_id != id {
            return Err(Fault::field(8, "data for another command than its tag names"));
        }
        if transfer.bytes != header.data_bytes || header.data_bytes == 0 {
            return Err(Fault::field(16, "data of another length than its header says"));
        }
        if transfer.offset.get() as usize != payload.filled()
            || header.data_bytes as usize > payload.missing()
        {
            return Err(Fault::new(
                fatal::DATA_OUT_OF_RANGE,
                0,
                "data out of order or past the end",
            ));
        }
        self.receiving = Some(key);
        Ok(())
    }

    fn handle_end_of_data(&mut self, is_intact: bool) {
        self.pdu = self.clock.begin();
        let key = self.receiving.take().expect("every PDU with data has a command");
        self.queue.handle_data(key, is_intact);
    }
}
