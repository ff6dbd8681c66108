//! What is known of a namespace.

use remora_nvme_spec::identify;

/// A namespace, as its controller described it.
#[derive(Clone, Debug)]
pub struct Namespace {
    pub(crate) id: u32,
    pub(crate) facts: Box<identify::Namespace>,
}

impl Namespace {
    /// NSID.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Its identify data.
    pub fn facts(&self) -> &identify::Namespace {
        &self.facts
    }
}
