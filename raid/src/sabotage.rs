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

/// What else only the `simulation` feature lets anybody change.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct TestSettings {
    /// A row's data is written together with its parity, although the journal has only an intent.
    pub no_parity_order: bool,
    /// An array of format 1 is served as such, to make drives that a later start must migrate.
    pub keeps_format_1: bool,
    /// How long freed slots wait for their trim, if not the usual time.
    pub trim_delay: Option<std::time::Duration>,
}
