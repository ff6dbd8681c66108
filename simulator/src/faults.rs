//! Which faults may strike when, so that they stay within the budget of one in each stripe.
//!
//! That holds if they all strike one drive, or if they are scattered one to a row. Either way no
//! others come until the array has been rebuilt and scrubbed.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use remora_drives::sim::{Fault, FaultRates, SimDrive, Snapshot};
use remora_raid::{ArrayError, ArrayState, ArrayStatus};
use remora_reactor as reactor;

use crate::damage;
use crate::rig::Node;
use crate::world::World;

#[derive(Clone, Default, PartialEq, Eq)]
enum Budget {
    /// Every stripe is whole.
    #[default]
    Unspent,
    /// Anything may happen to the drive of this name.
    Victim(String),
    /// Nothing more may happen.
    Spent,
}

#[derive(Default)]
pub(crate) struct Faults {
    may_exceed_budget: bool,
    is_past_budget: Cell<bool>,
    budget: RefCell<Budget>,
    /// The members' names by role, as of the last time that the array was seen healthy.
    members: RefCell<Vec<String>>,
    /// Drives that are unplugged for a moment only.
    outage: RefCell<Vec<SimDrive>>,
    has_had_outage: Cell<bool>,
    old_copy: RefCell<Option<(String, Snapshot)>>,
}

impl Faults {
    pub(crate) fn new(may_exceed_budget: bool) -> Self {
        Self { may_exceed_budget, ..Self::default() }
    }

    pub(crate) fn is_past_budget(&self) -> bool {
        self.is_past_budget.get()
    }

    pub(crate) fn is_unspent(&self) -> bool {
        *self.budget.borrow() == Budget::Unspent
    }

    /// Whether the array has had reason to fail in this boot.
    pub(crate) fn has_had_outage(&self) -> bool {
        self.has_had_outage.get()
    }

    /// An operator's command may fail only during an outage.
    pub(crate) fn judge(&self, world: &World, what: &str, result: Result<(), ArrayError>) -> bool {
        match &result {
            Err(ArrayError::Unavailable(_)) if self.has_had_outage() => {}
            Err(error) => world.violate(format!("{what} failed: {error}")),
            Ok(()) => {}
        }
        result.is_ok()
    }

    pub(crate) fn learn_roles(&self, status: &ArrayStatus) {
        if status.state == ArrayState::Healthy {
            self.members.replace(
                status.drives[..status.members].iter().map(|drive| drive.name.clone()).collect(),
            );
        }
    }

    /// The members by role, while the budget is unspent.
    fn members(&self, world: &World) -> Vec<String> {
        let members = self.members.borrow();
        if members.is_empty() { &world.rig.spec.drives } else { &*members }.clone()
    }

    /// The one drive that faults may strike, chosen now if need be.
    fn victim(&self, world: &World) -> Option<(String, SimDrive)> {
        if self.is_unspent() {
            let copied = self
                .old_copy
                .borrow()
                .as_ref()
                .map(|(name, _)| name.clone())
                .filter(|_| world.one_in(2));
            self.budget.replace(Budget::Victim(
                copied.unwrap_or_else(|| world.pick_from(&self.members(world))),
            ));
        }
        let Budget::Victim(name) = self.budget.borrow().clone() else { return None };
        world.tell(format_args!("the victim is {name}"));
        Some((name.clone(), world.rig.drive(&name)))
    }

    /// Stops the faults and plugs everything in. The damage that they did stays.
    pub(crate) fn cease(&self, world: &World) {
        self.budget.replace(Budget::Spent);
        for drive in world.rig.names().map(|name| world.rig.drive(name)) {
            drive.set_fault_rates(FaultRates::default());
            drive.cancel_injections();
            drive.set_stalled(false);
            drive.reappear();
        }
    }

    /// The array is healthy, and has been scrubbed since the faults ceased.
    pub(crate) fn renew_budget(&self) {
        self.budget.take();
    }

    /// A fault while the array is serving.
    pub(crate) async fn strike(&self, world: &World, node: &Node) {
        match world.pick(..12) {
            0 => return self.outage(world, node).await,
            1 => return self.copy_a_drive(world),
            2 => return self.scatter(world),
            _ => {}
        }
        let Some((name, drive)) = self.victim(world) else { return };
        let (what, action): (_, &dyn Fn()) = match world.pick(..9) {
            0 => ("drives that vanished", &|| drive.vanish()),
            1 => ("drives that stalled", &|| drive.set_stalled(true)),
            2 => ("drives that failed a write", &|| drive.inject(Fault::FailedWrite)),
            3 => ("drives that came back", &|| drive.reappear()),
            4 => {
                world.note("drives failed by command");
                return match node.array.fail_drive(&name).await {
                    // It has been replaced, and forgotten.
                    Err(ArrayError::NotFound(_)) => {}
                    result => _ = self.judge(world, "failing a drive", result),
                };
            }
            5 => ("drives that rotted", &|| damage::rot_drive(world, &drive)),
            _ => ("drives that dropped and misdirected writes", &|| {
                let rate = || world.pick_from(&[0.0, 0.02, 0.3]);
                drive.set_fault_rates(FaultRates {
                    dropped_writes: rate(),
                    misdirected_writes: rate(),
                    failed_writes: 0.0,
                    read_errors: rate(),
                });
            }),
        };
        world.note(what);
        action();
    }

    fn copy_a_drive(&self, world: &World) {
        let name = world.pick_from(&self.members(world));
        self.old_copy.replace(Some((name.clone(), world.rig.drive(&name).snapshot())));
    }

    fn scatter(&self, world: &World) {
        if self.is_unspent() {
            world.note("arrays with rot in every stripe");
            damage::scatter(world, &self.members(world));
            self.budget.replace(Budget::Spent);
        }
    }

    /// All the drives vanish at once, or else two, and come back.
    async fn outage(&self, world: &World, node: &Node) {
        if !(world.one_in(2) && self.unplug_two(world)) {
            world.note("outages of all drives");
            self.unplug(
                world
                    .rig
                    .names()
                    .map(|name| world.rig.drive(name))
                    .filter(SimDrive::is_present)
                    .collect(),
            );
        }
        reactor::sleep(Duration::from_micros(world.pick(..1 << world.pick(8..23)))).await;
        self.end_outage();
        // A command tells the array at once that its drives were away.
        let _fails = node.array.start_scrub().await;
        node.until(|status| status.state != ArrayState::Failed).await;
    }

    fn unplug_two(&self, world: &World) -> bool {
        if !self.is_unspent() {
            return false;
        }
        world.note("outages of two drives");
        // The array may have put one of them out by the time that it notices the other.
        self.budget.replace(Budget::Spent);
        let mut members = self.members(world);
        self.unplug(
            (0..2)
                .map(|_| world.rig.drive(&members.swap_remove(world.pick_index(members.len()))))
                .collect(),
        );
        true
    }

    fn unplug(&self, drives: Vec<SimDrive>) {
        self.has_had_outage.set(true);
        drives.iter().for_each(SimDrive::vanish);
        self.outage.replace(drives);
    }

    pub(crate) fn end_outage(&self) {
        self.outage.take().iter().for_each(SimDrive::reappear);
    }

    /// Says whether it has unplugged two members.
    pub(crate) fn before_start(&self, world: &World) -> bool {
        world.one_in(40) && self.unplug_two(world)
    }

    pub(crate) fn after_kill(&self) {
        self.end_outage();
        self.has_had_outage.set(false);
    }

    pub(crate) fn while_power_is_off(&self, world: &World) {
        self.after_kill();
        match world.pick(..20) {
            0 => self.copy_a_drive(world),
            1 => self.scatter(world),
            2..5 if self.may_exceed_budget && self.is_unspent() | self.is_past_budget() => {
                self.is_past_budget.set(true);
                damage::exceed_budget(world, &self.members(world));
            }
            5..10 => self.strike_while_off(world),
            _ => {}
        }
    }

    fn strike_while_off(&self, world: &World) {
        let Some((name, drive)) = self.victim(world) else { return };
        match (world.pick(..5), &*self.old_copy.borrow()) {
            (0 | 1, Some((copied, snapshot))) if *copied == name => {
                world.note("drives restored from an old copy");
                drive.restore(snapshot);
                drive.reappear();
            }
            (0, _) => {
                world.note("drives that rotted");
                damage::rot_drive(world, &drive);
            }
            _ => {
                world.note("drives lost with the power");
                drive.vanish();
            }
        }
    }
}
