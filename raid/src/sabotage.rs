//! Safeguards that the fault simulator takes out, to show that it would notice.

/// Which safeguard is missing. Only the `simulation` feature lets anybody choose one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(not(feature = "simulation"), allow(dead_code))]
pub enum Sabotage {
    /// None: the array as it is shipped.
    #[default]
    None,
    /// Recovery finds no new parity for a row that was being overwritten.
    NoParityRecord,
    /// Checkpoints do not flush the drives.
    NoFlush,
    /// Journal records go to one drive.
    OneJournalCopy,
}
