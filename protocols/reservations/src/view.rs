//! Each reactor's copy of what its hosts may do. The coordinator writes it, and attachments read it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use remora_block::VolumeId;
use remora_loop::sync::Event;

use crate::state::{Effects, State};
use crate::terms::{Access, Host, Notice};

/// A volume, and a serial number among this reactor's attachments.
pub(crate) type ViewId = (VolumeId, u64);

/// The views of this reactor's attachments.
#[derive(Default)]
pub(crate) struct Views {
    by_id: RefCell<BTreeMap<ViewId, Rc<View>>>,
    serial: Cell<u64>,
}

pub(crate) struct View {
    pub host: Host,
    pub access: Cell<Access>,
    pub aborts: Cell<u64>,
    pub state: RefCell<Arc<State>>,
    pub notices: RefCell<VecDeque<Notice>>,
    pub noticed: Event,
}

impl Views {
    /// A view that allows the least, until the next [`publish`](Self::publish).
    pub fn add(&self, volume: VolumeId, host: Host) -> (ViewId, Rc<View>) {
        let (aborts, state, notices, noticed) = Default::default();
        let access = Cell::new(Access::Identify);
        let view = Rc::new(View { host, access, aborts, state, notices, noticed });
        let id = (volume, self.serial.replace(self.serial.get() + 1));
        self.by_id.borrow_mut().insert(id, view.clone());
        (id, view)
    }

    pub fn remove(&self, id: ViewId) {
        self.by_id.borrow_mut().remove(&id);
    }

    /// Shows `state` to the attachments to `volume`, each of which keeps at `least` some access.
    pub fn publish(&self, volume: VolumeId, state: &Arc<State>, effects: &Effects, least: Access) {
        for (_, view) in self.by_id.borrow().range((volume, 0)..=(volume, u64::MAX)) {
            view.access.set(state.access(&view.host).max(least));
            view.state.replace(state.clone());
            view.aborts.update(|aborts| aborts + u64::from(effects.aborted.contains(&view.host)));
            for (_, notice) in effects.notices.iter().filter(|(host, _)| *host == view.host) {
                let mut notices = view.notices.borrow_mut();
                if !notices.contains(notice) {
                    notices.push_back(*notice);
                }
                view.noticed.notify();
            }
        }
    }
}
