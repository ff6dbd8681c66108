//! What a host may do. Each protocol finds a host's rule by its own kind of name.

use remora_block::Volume;

/// A host's right to a volume.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The volume's name.
    pub volume: String,
    /// Whether the host is kept from writing, reserving and resetting it.
    pub read_only: bool,
}

/// What a host that is let in must prove with its secrets `S`, and what it gets.
pub struct Rights<'a, S> {
    secrets: Option<&'a S>,
    /// `None` for every volume.
    grants: Option<&'a [Grant]>,
}

impl<'a, S> Rights<'a, S> {
    /// To write every volume, with no secret.
    pub const ALL: Self = Self { secrets: None, grants: None };

    /// To just these volumes.
    pub fn new(secrets: Option<&'a S>, grants: &'a [Grant]) -> Self {
        Self { secrets, grants: Some(grants) }
    }

    /// `None` if the host need not authenticate.
    pub fn secrets(&self) -> Option<&'a S> {
        self.secrets
    }

    /// Whether the host may discover and attach `volume`.
    pub fn sees(&self, volume: &Volume) -> bool {
        self.is_read_only(volume).is_some()
    }

    /// Whether `volume` is read-only to the host, or `None` if it is not the host's at all.
    pub fn is_read_only(&self, volume: &Volume) -> Option<bool> {
        let Some(grants) = self.grants else { return Some(false) };
        grants.iter().find(|grant| grant.volume == volume.name).map(|grant| grant.read_only)
    }
}

#[cfg(test)]
mod tests {
    use remora_block::RamBlocks;

    use super::*;

    #[test]
    fn an_empty_list_grants_nothing_and_no_list_everything() {
        let ram = RamBlocks::default();
        let volumes = ["a", "b", "c"].map(|name| ram.add(name, 1 << 20, 512));
        let modes = |rights: Rights<'_, ()>| volumes.each_ref().map(|it| rights.is_read_only(it));
        let grants = [("a", true), ("b", false)]
            .map(|(volume, read_only)| Grant { volume: volume.into(), read_only });
        assert_eq!(modes(Rights::new(None, &grants)), [Some(true), Some(false), None]);
        assert_eq!(modes(Rights::new(None, &[])), [None; 3]);
        assert_eq!(modes(Rights::ALL), [Some(false); 3]);
    }
}
