//! What a queue pair keeps of a command, from its arrival until its reply is queued.

use remora_block::ByteRange;
use remora_net::Payload;
use remora_nvme_spec::Status;
use remora_pages::Page;
use remora_target::Deadline;
use remora_target::stall::Progress;

use crate::command::Work;
use crate::parse::Flow;

pub(super) struct ActiveCommand {
    pub id: u16,
    pub stage: Stage,
    /// When it entered [`Stage::Receiving`].
    pub since: Progress,
    pub payload: Option<Payload>,
    pub flow: Flow,
    pub range: ByteRange,
    /// Taken when it runs, unless it is a block request, which may have to run again.
    pub work: Option<Work>,
    /// The data of a write that has been submitted, for the same reason.
    pub written: Vec<Page>,
    pub deadline: Deadline,
    /// Its pages of the budget.
    pub pages: usize,
    /// How often its host had been pre-empted when it came.
    pub aborts: u64,
    /// Whether, once it runs, it ends without any more input.
    pub is_independent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    Receiving,
    Running,
}

impl ActiveCommand {
    /// How much data its host expects.
    #[inline]
    pub fn read_bytes(&self) -> u64 {
        if self.flow == Flow::ToHost { self.range.length } else { 0 }
    }

    /// Makes the command fail once its data has come.
    pub fn fail_after_data(&mut self, status: Status) {
        self.work = Some(Work::Answer(status));
    }
}
