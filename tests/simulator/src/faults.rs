//! Which faults may strike when, so that they stay within the budget of one in each stripe.
//!
//! That holds if they all strike one drive, or if they are scattered one to a row. Either way no
//! others come until the array has been rebuilt and scrubbed.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use remora_drives::sim::{Fault, FaultRates, SimDrive, Snapshot};
use remora_loop as reactor;
use remora_raid::{ArrayError, ArrayState, ArrayStatus, DriveState};
use uuid::Uuid;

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
    budget: RefCell<Budget>,
    /// The members' names by role, as of the last time that the array was seen healthy.
    members: RefCell<Vec<String>>,
    /// The drives that have given cause to be failed since the budget was last renewed.
    suspects: RefCell<BTreeSet<String>>,
    /// The drives that have been seen to be failed.
    convicts: RefCell<BTreeSet<Uuid>>,
    old_copy: RefCell<Option<(String, Snapshot)>>,
}

impl Faults {
    pub(crate) fn is_unspent(&self) -> bool {
        *self.budget.borrow() == Budget::Unspent
    }

    /// A drive that has done nothing wrong must never be failed, however bad its neighbours.
    pub(crate) fn check_blame(&self, world: &World, status: &ArrayStatus) {
        for drive in status.drives.iter().filter(|drive| drive.state == DriveState::Failed) {
            if self.convicts.borrow_mut().insert(drive.id)
                && !self.suspects.borrow().contains(&drive.name)
            {
                world.violate(format!("sound drive {} was failed: {:?}", drive.name, drive.reason));
            }
        }
    }

    fn suspect(&self, world: &World, name: &str) -> SimDrive {
        self.suspects.borrow_mut().insert(name.to_owned());
        world.rig.drive(name)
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
        Some((name.clone(), self.suspect(world, &name)))
    }

    /// Stops the faults and plugs everything in. The damage that they did stays.
    pub(crate) fn cease(&self, world: &World) {
        self.budget.replace(Budget::Spent);
        for drive in world.rig.names().map(|name| world.rig.drive(name)) {
            drive.set_fault_rates(FaultRates::default());
            drive.cancel_injections();
            drive.set_stalled(false);
            drive.set_failing_writes(false);
            drive.set_write_protected(false);
            drive.set_broken(false);
            drive.set_open_delay(Duration::ZERO);
            drive.set_error_delay(Duration::ZERO);
            drive.reappear();
        }
    }

    /// The array is healthy, and has been scrubbed since the faults ceased.
    pub(crate) fn renew_budget(&self) {
        self.budget.take();
        self.suspects.take();
    }

    /// A fault while the array is serving.
    pub(crate) async fn strike(&self, world: &World, node: &Node) {
        world.prolong_boot();
        match world.pick(..15) {
            0 | 3 => return self.outage(world, node).await,
            1 => return self.copy_a_drive(world),
            2 => return self.scatter(world),
            _ => {}
        }
        let Some((name, drive)) = self.victim(world) else { return };
        let (what, action): (_, &dyn Fn()) = match world.pick(..13) {
            0 => ("drives that vanished", &|| drive.vanish()),
            1 | 9 => ("drives that stalled", &|| drive.set_stalled(true)),
            2 => ("drives that failed a write", &|| drive.inject(Fault::FailedWrite)),
            3 => ("drives that came back", &|| drive.reappear()),
            4 => {
                world.note("drives failed by command");
                return match node.array.fail_drive(&name).await {
                    // It has been replaced, and forgotten.
                    Err(ArrayError::NotFound(_)) => {}
                    result => _ = world.judge("failing a drive", result),
                };
            }
            5 => ("drives that rotted", &|| damage::rot_drive(world, &drive)),
            6 => ("drives that failed every write", &|| drive.set_failing_writes(true)),
            7 => ("drives that lost a command", &|| drive.hang_next_command()),
            8 => ("drives that took seconds over errors", &|| {
                drive.set_error_delay(Duration::from_secs(world.pick(1..5)));
                damage::rot_drive(world, &drive);
            }),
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

    /// All the drives or else two vanish or stall at once, and come back.
    async fn outage(&self, world: &World, node: &Node) {
        let (outage, rig) = (&world.outage, &world.rig);
        let present = || rig.names().filter(|name| rig.drive(name).is_present());
        let mut micros = world.pick(..1 << world.pick(8..23));
        match world.pick(..6) {
            0 if self.is_unspent() => {
                world.note("pauses of all drives");
                outage.pause(present().map(|name| rig.drive(name)).collect());
                micros *= 2;
            }
            1..4 if self.is_unspent() && world.most_stalled > 1 => {
                world.note("outages in which two drives stalled");
                outage.stall(self.pick_two(world));
                micros = world.pick(9_000_000..16_000_000);
            }
            3 | 4 if self.is_unspent() => self.unplug_two(world),
            _ => {
                world.note("outages of all drives");
                outage.unplug(present().map(|name| self.suspect(world, name)).collect());
            }
        }
        reactor::sleep(Duration::from_micros(micros)).await;
        outage.end();
        if let Err(error) = outage.await_recovery(node).await {
            world.violate(format!("the array is not back after an outage: {error}"));
        }
    }

    fn unplug_two(&self, world: &World) {
        world.note("outages of two drives");
        world.outage.unplug(self.pick_two(world));
    }

    fn pick_two(&self, world: &World) -> Vec<SimDrive> {
        // The array may have put one of them out by the time that it notices the other.
        self.budget.replace(Budget::Spent);
        let mut members = self.members(world);
        let mut pick = || members.swap_remove(world.pick_index(members.len()));
        [pick(), pick()].iter().map(|name| self.suspect(world, name)).collect()
    }

    /// Says whether it has unplugged two members.
    pub(crate) fn before_start(&self, world: &World) -> bool {
        let unplugs = world.one_in(40) && self.is_unspent();
        if unplugs {
            self.unplug_two(world);
        }
        unplugs
    }

    pub(crate) fn while_power_is_off(&self, world: &World) {
        match world.pick(..20) {
            0 => self.copy_a_drive(world),
            1 => self.scatter(world),
            2..5 if world.may_exceed_budget && self.is_unspent() | world.is_past_budget.get() => {
                world.is_past_budget.set(true);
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
            _ if world.one_in(4) => {
                world.note("drives that were bad at the start");
                match world.pick(..4) {
                    0 => drive.set_write_protected(true),
                    1 => drive.set_broken(true),
                    2 => drive.set_open_delay(Duration::from_secs(world.pick(1..60))),
                    _ => drive.set_failing_writes(true),
                }
            }
            _ => {
                world.note("drives lost with the power");
                drive.vanish();
            }
        }
    }
}
