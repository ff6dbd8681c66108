//! Opening drives and reading their labels in the background.
//!
//! A controller may take minutes to come up, and a dead drive may never answer. So nobody waits
//! for a probe: each runs for as long as it takes, and what it finds is held until it is taken.

use std::cell::{Ref, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use remora_drives::{DriveError, Opener};
use remora_loop::sync::Event;
use remora_loop::{self as reactor, Task};
use uuid::Uuid;

use crate::error::ArrayError;
use crate::label::{self, Found, Label};

use crate::open_drive::{Access, OpenDrive};
use crate::options::Sightings;

/// A drive with a label.
pub(crate) struct Labelled {
    pub open: OpenDrive,
    pub id: Uuid,
    pub label: Box<Label>,
}

/// What is under one name.
pub(crate) enum ProbeResult {
    /// A drive of an array that has the wanted name.
    Labelled(Labelled),
    /// A drive of the array with this other name. It has been closed, since that array may want it.
    Foreign(String),
    Blank(OpenDrive),
    Unreadable(OpenDrive, DriveError),
    Refused(ArrayError),
}

pub(crate) type ProbeResults = BTreeMap<String, ProbeResult>;

/// Why the drive under a name was of no use, when it was last looked at.
#[derive(Clone)]
pub(crate) enum Obstacle {
    /// This process has it open under another name.
    Alias,
    /// It holds the array of this name, which may yet open it.
    Foreign(String),
    /// A sentence that names the drive.
    Because(String),
}

impl ProbeResult {
    pub(crate) async fn of(opener: &dyn Opener, name: &str, access: Access, array: &str) -> Self {
        let open = match OpenDrive::open(opener, name, access).await {
            Ok(open) => open,
            Err(error) => return Self::Refused(error),
        };
        match label::read(&open.queue, open.pages()).await {
            Ok(Found::Label { label, .. }) if label.name != array => Self::Foreign(label.name),
            Ok(Found::Label { drive, label, .. }) => {
                Self::Labelled(Labelled { open, id: drive, label })
            }
            Ok(Found::Newer(newer)) => Self::Refused(newer.into_error(name)),
            Ok(Found::Nothing) => Self::Blank(open),
            Err(error) => Self::Unreadable(open, error),
        }
    }

    pub(crate) fn labelled(&self) -> Option<&Labelled> {
        if let Self::Labelled(drive) = self { Some(drive) } else { None }
    }

    pub(crate) fn into_labelled(self) -> Option<Labelled> {
        if let Self::Labelled(drive) = self { Some(drive) } else { None }
    }

    /// The drive, if it is open.
    pub(crate) fn open_drive(&self) -> Option<&OpenDrive> {
        match self {
            Self::Labelled(Labelled { open, .. })
            | Self::Blank(open)
            | Self::Unreadable(open, _) => Some(open),
            Self::Foreign(_) | Self::Refused(_) => None,
        }
    }

    /// Why it would be of no use, if the array does not take it in.
    fn obstacle(&self, name: &str) -> Obstacle {
        Obstacle::Because(match self {
            Self::Labelled(drive) if drive.is_large_enough() => {
                format!("drive {name} has missed writes, or is another drive")
            }
            Self::Labelled(_) => format!("drive {name} has become too small"),
            Self::Refused(ArrayError::Open(error)) if error.is_listed_twice() => {
                return Obstacle::Alias;
            }
            Self::Refused(error) => error.to_string(),
            Self::Foreign(array) => return Obstacle::Foreign(array.clone()),
            Self::Blank(_) => format!("drive {name} has no label"),
            Self::Unreadable(_, error) => format!("drive {name} cannot be read: {error}"),
        })
    }
}

impl Labelled {
    pub(crate) fn is_large_enough(&self) -> bool {
        self.label.has_room(self.id, self.open.pages())
    }
}

/// Looks for the drives of one array, with at most one probe under way for each name.
pub(crate) struct Prober {
    opener: Rc<dyn Opener>,
    array: String,
    access: Access,
    sightings: Sightings,
    under_way: RefCell<BTreeMap<String, Task<()>>>,
    results: RefCell<ProbeResults>,
    obstacles: RefCell<BTreeMap<String, Obstacle>>,
    /// A probe has ended.
    pub(crate) found: Event,
}

impl Prober {
    pub(crate) fn new(
        opener: Rc<dyn Opener>,
        array: &str,
        access: Access,
        sightings: Sightings,
    ) -> Rc<Self> {
        let (under_way, results, obstacles, found) = Default::default();
        Rc::new(Self {
            opener,
            array: array.into(),
            access,
            sightings,
            under_way,
            results,
            obstacles,
            found,
        })
    }

    /// Starts a probe, unless one is under way or the drive is held already.
    pub(crate) fn probe(self: &Rc<Self>, name: &str) {
        let is_held = self.results.borrow().get(name).is_some_and(|it| it.open_drive().is_some());
        if !is_held && !self.is_probing(name) {
            let probe = Self::run_probe(Rc::downgrade(self), name.into());
            self.under_way.borrow_mut().insert(name.into(), reactor::spawn(probe));
        }
    }

    /// It holds the prober only weakly, so that dropping the prober ends it.
    async fn run_probe(prober: Weak<Self>, name: String) {
        let wanted =
            |prober: Rc<Self>| (prober.opener.clone(), prober.access, prober.array.clone());
        let Some((opener, access, array)) = prober.upgrade().map(wanted) else { return };
        let result = ProbeResult::of(&*opener, &name, access, &array).await;
        let Some(prober) = prober.upgrade() else { return };
        if let ProbeResult::Foreign(array) = &result {
            prober.sightings.note(&name, array);
        }
        prober.obstacles.borrow_mut().insert(name.clone(), result.obstacle(&name));
        prober.results.borrow_mut().insert(name, result);
        prober.found.notify();
    }

    /// The names under which other arrays have seen this one's drives.
    pub(crate) fn sightings(&self) -> Vec<String> {
        self.sightings.of(&self.array)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.access == Access::ReadOnly
    }

    pub(crate) fn is_probing(&self, name: &str) -> bool {
        self.under_way.borrow().get(name).is_some_and(|probe| !probe.is_finished())
    }

    /// The names that are being probed, and of which nothing is known yet.
    pub(crate) fn unanswered(&self) -> Vec<String> {
        let (under_way, results) = (self.under_way.borrow(), self.results.borrow());
        let is_unanswered = |name: &&String| self.is_probing(name) && !results.contains_key(*name);
        under_way.keys().filter(is_unanswered).cloned().collect()
    }

    pub(crate) fn results(&self) -> Ref<'_, ProbeResults> {
        self.results.borrow()
    }

    /// Hands over all that has been found. Dropping it closes the drives.
    pub(crate) fn take(&self) -> ProbeResults {
        self.results.take()
    }

    /// Closes the drives that were found, so that others can have them. But slow drives would never
    /// meet if each were let go at once, so the array's own are kept while one is still to answer.
    pub(crate) fn release(&self) {
        let is_waiting = !self.unanswered().is_empty();
        self.results.borrow_mut().retain(|_, result| is_waiting && result.labelled().is_some());
    }

    /// Gives up on the probes under way, and closes the drives that were found.
    pub(crate) fn abandon(&self) {
        self.under_way.take();
        self.take();
    }

    pub(crate) fn obstacle(&self, name: &str) -> Option<Obstacle> {
        let known = self.obstacles.borrow().get(name).cloned();
        let silent = || Obstacle::Because(format!("drive {name} has not answered yet"));
        known.or_else(|| self.is_probing(name).then(silent))
    }

    /// The obstacle as a sentence that names the drive.
    pub(crate) fn reason(&self, name: &str) -> Option<String> {
        match self.obstacle(name)? {
            Obstacle::Alias => None,
            Obstacle::Foreign(array) => Some(format!("drive {name} holds array {array}")),
            Obstacle::Because(reason) => Some(reason),
        }
    }

    /// What was found under this name may no longer hold.
    pub(crate) fn clear_obstacle(&self, name: &str) {
        self.obstacles.borrow_mut().remove(name);
    }
}
