//! What an array and its volumes are to be.

/// An array as the configuration names it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ArraySpec {
    /// Its name.
    pub name: String,
    /// Its members at creation. Later, just places to look for its drives.
    pub drives: Vec<String>,
    /// Its spares, likewise.
    pub spares: Vec<String>,
    /// What a stripe has on each member. Only creation heeds it.
    pub chunk_bytes: u64,
}

impl ArraySpec {
    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        self.drives.iter().chain(&self.spares)
    }
}

/// How an array's stripes are made up. Only creation heeds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StripeShape {
    /// How many drives it can lose: 1 or 2.
    pub parity: usize,
    /// The chunks in a stripe, parity included. By default there is one on every drive.
    pub width: Option<usize>,
}

impl Default for StripeShape {
    /// RAID-5 over all the drives.
    fn default() -> Self {
        Self { parity: 1, width: None }
    }
}

/// A volume to be made.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NewVolume {
    /// Its name.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// 512 or 4096.
    pub block_size: u32,
}
