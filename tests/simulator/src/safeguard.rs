//! What can be taken out of the array, to show that the simulator would notice.

use clap::ValueEnum;
use remora_raid::Options;
use remora_raid::simulation::Sabotage;

/// Something that the promises depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Safeguard {
    /// The journal's word of a row's new parity.
    ParityRecord,
    /// A row's data waiting until its parity is durable.
    ParityOrder,
    /// The flushes of a checkpoint.
    Flush,
    /// All but one copy of each journal record.
    SecondJournalCopy,
}

impl Safeguard {
    pub(crate) fn take_out_of(self, options: Options) -> Options {
        match self {
            Self::ParityRecord => options.sabotaged(Sabotage::NoParityRecord),
            Self::ParityOrder => options.without_parity_order(),
            Self::Flush => options.sabotaged(Sabotage::NoFlush),
            Self::SecondJournalCopy => options.sabotaged(Sabotage::OneJournalCopy),
        }
    }
}
