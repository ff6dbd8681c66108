//! The parts of a mount that exist before its tables are read, and that the others build on.

use std::rc::Rc;
use std::sync::Arc;

use super::engines::Engines;
use super::labels::{LabelStore, OpenDrives};
use super::lifecycle::Lifecycle;
use crate::context::ArrayContext;
use crate::label::Label;
use crate::members::{FaultHandler, Members};

#[derive(Clone)]
pub(super) struct ControlPlane {
    pub context: Rc<ArrayContext>,
    pub lifecycle: Rc<Lifecycle>,
    pub labels: Rc<LabelStore>,
    pub engines: Rc<Engines>,
    /// The first reactor's way to the members, for tables and recovery.
    pub members: Rc<Members>,
}

impl ControlPlane {
    pub(super) fn new(
        context: Rc<ArrayContext>,
        faults: Arc<dyn FaultHandler>,
        label: Label,
        drives: OpenDrives,
    ) -> Self {
        let engines = Rc::<Engines>::default();
        let members = Rc::new(Members::new(faults, label.layout.clone(), context.options.sabotage));
        let lifecycle = Rc::new(Lifecycle::new(engines.clone(), members.clone()));
        let labels = Rc::new(LabelStore::new(
            context.clone(),
            lifecycle.clone(),
            engines.clone(),
            members.clone(),
            label,
            drives,
        ));
        Self { context, lifecycle, labels, engines, members }
    }

    /// After a halt, waits until no write is under way, and lets go of the drives.
    pub(super) async fn close(&self) {
        self.context.add_repairs(self.engines.stop().await);
        self.labels.close().await;
        self.context.add_repairs(self.members.counters.repairs.take());
    }
}
