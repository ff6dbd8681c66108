//! Keeping an array in service: assembling it at the start, and again each time that it halts.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;
use remora_loop::sync::oneshot;
use remora_loop::{self as reactor, Task};

use crate::assembly::{Assembly, DriveSet};
use crate::context::ArrayContext;
use crate::error::ArrayError;
use crate::label::Label;
use crate::mount::Mount;
use crate::outage::Outage;
use crate::rescue::Rescue;
use crate::status::ArrayStatus;

/// How long a failed array waits between attempts to come back.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Hosts may be waiting for an array that has halted, so it waits no longer for its last member.
const LONGEST_MEMBER_WAIT_AFTER_HALT: Duration = Duration::from_secs(3);

#[derive(Clone)]
enum State {
    Serving(Rc<Mount>),
    ReadOnly(Rc<Rescue>),
    Failed(Rc<Outage>),
}

pub(crate) struct Supervisor {
    pub context: Rc<ArrayContext>,
    state: RefCell<State>,
    has_served: Cell<bool>,
    stopping: Cell<bool>,
    task: RefCell<Option<Task<Result<(), ArrayError>>>>,
}

/// Runs `work` to its end even if the caller gives up: a commit must not be left half done.
pub(crate) async fn to_the_end<T: 'static>(work: impl Future<Output = T> + 'static) -> T {
    let (sender, receiver) = oneshot::channel();
    reactor::spawn(async move { drop(sender.send(work.await)) }).detach();
    receiver.await.expect("the task runs as long as this one does")
}

impl Supervisor {
    pub(crate) async fn start(context: ArrayContext) -> Result<Rc<Self>, ArrayError> {
        let supervisor = Self::new(context);
        let drive_set = supervisor.assemble().await?;
        supervisor.serve(drive_set).await;
        Ok(supervisor.spawn())
    }

    pub(crate) fn retry(context: ArrayContext, error: ArrayError) -> Rc<Self> {
        let supervisor = Self::new(context);
        supervisor.fail(Outage::new(None, error.reason()));
        supervisor.spawn()
    }

    fn new(context: ArrayContext) -> Self {
        let state = RefCell::new(State::Failed(Rc::default()));
        let (has_served, stopping, task) = Default::default();
        Self { context: Rc::new(context), state, has_served, stopping, task }
    }

    fn spawn(self) -> Rc<Self> {
        let supervisor = Rc::new(self);
        supervisor.task.replace(Some(reactor::spawn(supervisor.clone().supervise())));
        supervisor
    }

    fn state(&self) -> State {
        self.state.borrow().clone()
    }

    pub(crate) fn is_serving(&self) -> bool {
        !matches!(self.state(), State::Failed(_))
    }

    pub(crate) async fn status(&self) -> ArrayStatus {
        let mut status = match self.state() {
            State::Serving(mount) => mount.status().await,
            State::ReadOnly(rescue) => rescue.status().await,
            State::Failed(outage) => outage.status(&self.context),
        };
        status.repairs = status.repairs + self.context.repairs.get();
        status
    }

    pub(crate) fn has_volume(&self, name: &str) -> Option<bool> {
        let volumes = self.last_label()?.volumes;
        volumes.are_known().then(|| volumes.named(name).is_some())
    }

    fn last_label(&self) -> Option<Label> {
        match self.state() {
            State::Serving(mount) => Some(mount.label()),
            State::ReadOnly(rescue) => Some(rescue.label.clone()),
            State::Failed(outage) => outage.label.clone(),
        }
    }

    /// The mount, for something that changes the array.
    pub(crate) fn mount(&self) -> Result<Rc<Mount>, ArrayError> {
        match self.state() {
            State::Serving(mount) => Ok(mount),
            State::Failed(outage) => Err(ArrayError::Unavailable(outage.reason.clone())),
            State::ReadOnly(_) => Err(ArrayError::Conflict(format!(
                "array {} is served read-only",
                self.context.name
            ))),
        }
    }

    pub(crate) async fn stop(&self) -> Result<(), ArrayError> {
        self.stopping.set(true);
        self.context.changed.notify();
        match self.task.take() {
            Some(task) => to_the_end(task).await,
            None => Ok(()),
        }
    }

    async fn until_stopping(&self) {
        self.context.changed.until(|| self.stopping.get()).await;
    }

    async fn supervise(self: Rc<Self>) -> Result<(), ArrayError> {
        let mut result = Ok(());
        while !self.stopping.get() || self.is_serving() {
            match self.state() {
                State::Serving(mount) => result = self.see_out(&mount).await,
                State::ReadOnly(rescue) => {
                    self.until_stopping().await;
                    self.fail(Outage::new(self.last_label(), "it was stopped".into()));
                    rescue.stop().await;
                }
                State::Failed(_) => self.try_again().await,
            }
        }
        self.context.prober.abandon();
        result
    }

    /// Waits until the mount has halted or been stopped, and takes it down.
    async fn see_out(&self, mount: &Mount) -> Result<(), ArrayError> {
        or(mount.lifecycle().until_halted(), self.until_stopping()).await;
        let result = if mount.lifecycle().is_halted() { Ok(()) } else { mount.stop().await };
        let reason = mount.lifecycle().halt_reason().await.unwrap_or_default();
        self.fail(Outage::new(Some(mount.label()), reason));
        mount.dismantle().await;
        result
    }

    async fn try_again(&self) {
        let assembled = async {
            reactor::sleep(RETRY_INTERVAL).await;
            Some(self.assemble().await)
        };
        let stopped = async {
            self.until_stopping().await;
            None
        };
        match or(stopped, assembled).await {
            None => {}
            Some(Ok(drive_set)) => self.serve(drive_set).await,
            // Its drives may have been swapped for blank ones, but they had data a moment ago.
            Some(Err(ArrayError::NotCreated(_))) if self.last_label().is_some() => {
                self.serve(None).await;
            }
            Some(Err(error)) => self.fail(Outage::new(self.last_label(), error.reason())),
        }
    }

    async fn assemble(&self) -> Result<Option<DriveSet>, ArrayError> {
        let (ArrayContext { prober, own_labels, options, .. }, spec) =
            (&*self.context, &self.context.spec.borrow().clone());
        let member_wait = match self.has_served.get() {
            true => options.member_wait.min(LONGEST_MEMBER_WAIT_AFTER_HALT),
            false => options.member_wait,
        };
        let checked = async {
            let assembly = Assembly { prober, spec, own_labels, member_wait };
            let Some(mut drive_set) = assembly.run().await? else { return Ok(None) };
            drive_set.check_one_history(&prober.results())?;
            drive_set.load_volumes(prober).await?;
            self.context.make_room_for(&drive_set.label).map(|()| Some(drive_set))
        };
        checked.await.inspect_err(|_| drop(prober.take()))
    }

    /// Serves from the drives that the prober holds, if they are enough.
    async fn serve(&self, drive_set: Option<DriveSet>) {
        let context = &self.context;
        let drive_set = match drive_set {
            Some(drive_set) if drive_set.shortfall() == 0 || context.options.read_only => drive_set,
            Some(short) => return self.wait_for_drives(Some(short.label), &short.current),
            None => return self.wait_for_drives(self.last_label(), &BTreeMap::new()),
        };
        if !context.own_labels.has_written(drive_set.newest.generation) {
            // Another node has had the array, so all that is known of it may be stale.
            context.own_labels.forget();
            context.exports.publish(Vec::new());
            context.changed.notify();
        }
        let (label, results) = (drive_set.label.clone(), context.prober.take());
        let started = match context.options.read_only {
            true => Rescue::start(context.clone(), drive_set, results).await.map(State::ReadOnly),
            false => Mount::start(context.clone(), drive_set, results).await.map(State::Serving),
        };
        match started {
            Ok(state) => {
                if self.task.borrow().is_some() {
                    tracing::info!(
                        event = "array_serving",
                        array = context.name,
                        "the array serves again"
                    );
                }
                context.accepts_journal_loss.set(false);
                self.has_served.set(true);
                self.state.replace(state);
                context.changed.notify();
            }
            Err(error) => self.fail(Outage::new(Some(label), error.reason())),
        }
    }

    fn wait_for_drives(&self, label: Option<Label>, current: &BTreeMap<uuid::Uuid, String>) {
        self.context.prober.release();
        self.fail(Outage::for_want_of_drives(&self.context, label, current));
    }

    fn fail(&self, outage: Outage) {
        let is_news = !matches!(self.state(), State::Failed(last) if last.reason == outage.reason);
        if is_news && !self.stopping.get() {
            let (array, reason) = (&self.context.name, &outage.reason);
            tracing::error!(event = "array_failed", array, reason, "the array has failed");
        }
        self.state.replace(State::Failed(Rc::new(outage)));
        if is_news {
            self.context.changed.notify();
        }
    }
}
