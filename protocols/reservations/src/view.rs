//! Each reactor's copy of what its hosts may do. The coordinator writes it, and attachments read it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use remora_block::VolumeId;
use remora_loop as reactor;
use remora_loop::sync::Event;

use crate::state::Effects;
use crate::{Access, Host, Notice, State};

/// A volume, and a serial number among this reactor's attachments.
pub(crate) type Place = (VolumeId, u64);

/// The views of this reactor's attachments.
#[derive(Default)]
pub(crate) struct Views {
    by_place: RefCell<BTreeMap<Place, Rc<View>>>,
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
    /// A view that allows the least, until the next [`publish`].
    pub fn add(&self, volume: VolumeId, host: Host) -> (Place, Rc<View>) {
        let (aborts, state, notices, noticed) = Default::default();
        let access = Cell::new(Access::Identify);
        let view = Rc::new(View { host, access, aborts, state, notices, noticed });
        let place = (volume, self.serial.replace(self.serial.get() + 1));
        self.by_place.borrow_mut().insert(place, view.clone());
        (place, view)
    }

    pub fn remove(&self, place: Place) {
        self.by_place.borrow_mut().remove(&place);
    }
}

/// Shows `state` to this reactor's attachments to `volume`, each of which keeps at `least` some access.
pub(crate) fn publish(volume: VolumeId, state: &Arc<State>, effects: &Effects, least: Access) {
    let views = reactor::local::<Views>();
    for (_, view) in views.by_place.borrow().range((volume, 0)..=(volume, u64::MAX)) {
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
