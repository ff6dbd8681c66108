//! What a label says of one drive.

use remora_drives::{DriveError, DriveInfo};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::format::Version;
use crate::units::Role;

/// The most of a model or a serial number that is kept. NVMe's have 40 and 20 bytes.
const MAX_FACT_BYTES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DriveRecord {
    pub id: Uuid,
    /// Where it was last seen.
    pub name: String,
    /// How large it was then.
    #[serde(default)]
    pub pages: u64,
    pub standing: Standing,
    /// How often it has vanished since it was added, or since the last scrub.
    pub dropouts: u32,
    /// The role whose old pages it may still have.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former_role: Option<Role>,
    /// The array's sequence when it left that role, while it may still get it back by catching up.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_at: Option<u64>,
    /// It is catching up, and lacks only what changed after this checkpoint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missed_since: Option<Version>,
    /// It was added by command, and none has been added in its stead. Other drives are wanted only
    /// for as long as the configuration names them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wanted: bool,
    /// What the hardware said of itself, so that it can be found in its bay once it is dead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Standing {
    /// It has every write, and is read from.
    Member(Role),
    /// It gets every new write, and is not read from.
    Rebuilding(Role),
    Spare,
    /// It is out, and rejoins by itself when it is found.
    Absent,
    /// It is out, for this reason, until an operator adds it again.
    Failed(String),
}

/// Why a drive leaves.
#[derive(Clone, Copy, Debug)]
pub(crate) enum EjectReason {
    /// It was not there at the start, or had missed writes.
    NotFound,
    Error(DriveError),
    /// No copy of its label can be read, even when they have just been written.
    Unreadable,
    Command,
}

impl DriveRecord {
    pub(crate) fn new(id: Uuid, name: &str, standing: Standing) -> Self {
        let (pages, dropouts, former_role, left_at, missed_since, wanted, model, serial) =
            Default::default();
        Self {
            id,
            name: name.into(),
            pages,
            standing,
            dropouts,
            former_role,
            left_at,
            missed_since,
            wanted,
            model,
            serial,
        }
    }

    /// Notes where the drive is now, and what it is.
    pub(crate) fn seen_as(&mut self, name: &str, info: &DriveInfo, pages: u64) {
        let clipped = |text: &Option<String>| {
            let printable = text.as_ref()?.chars().filter(|it| it.is_ascii_graphic() || *it == ' ');
            Some(printable.take(MAX_FACT_BYTES).collect())
        };
        self.pages = pages;
        (self.name, self.model, self.serial) =
            (name.into(), clipped(&info.model), clipped(&info.serial));
    }

    pub(crate) fn role(&self) -> Option<Role> {
        match self.standing {
            Standing::Member(role) | Standing::Rebuilding(role) => Some(role),
            _ => None,
        }
    }

    pub(crate) fn is_member(&self) -> bool {
        matches!(self.standing, Standing::Member(_))
    }

    pub(crate) fn is_rebuilding(&self) -> bool {
        matches!(self.standing, Standing::Rebuilding(_))
    }

    /// From now on it can only be rebuilt whole.
    pub(crate) fn forget_progress(&mut self) {
        (self.left_at, self.missed_since) = (None, None);
    }

    /// Whether it gets labels.
    pub(crate) fn is_in(&self) -> bool {
        !matches!(self.standing, Standing::Absent | Standing::Failed(_))
    }
}
