//! Get Features and Set Features. Nothing can be saved, but for Reservation Persistence.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use remora_nvme_spec::Status;
use remora_nvme_spec::feature::*;
use remora_reservations::Command::SetPersistence;
use uuid::Uuid;

use super::events::Events;
use super::keep_alive::KeepAlive;
use super::namespace::{Namespace, require_named_or_all};
use super::plan::{Answer, Reply, require};
use super::temperature::Thresholds;
use crate::limits;
use crate::parse::{Feature, HostBuffer};

/// EXHID, in the value of the Host Identifier.
const EXTENDED: u32 = 1;

/// NCQA and NSQA, each less one. Linux would take a queue for each of its processors, on each
/// volume and path, and a few large hosts would use up the connections.
fn queue_counts() -> u32 {
    let enough = u16::try_from(2 * remora_loop::count()).unwrap_or(u16::MAX);
    u32::from(enough.clamp(limits::FEWEST_OFFERED_QUEUES, limits::IO_QUEUES) - 1) * 0x0001_0001
}

pub(super) struct Features {
    host_id: Uuid,
    /// `None` on a discovery controller.
    namespace: Option<Rc<Namespace>>,
    keep_alive: Rc<KeepAlive>,
    events: Rc<Events>,
    thresholds: Thresholds,
    /// The features that are only a number, which is zero until the host sets it.
    plain: RefCell<BTreeMap<u8, u32>>,
}

impl Features {
    pub fn new(
        host_id: Uuid,
        namespace: Option<Rc<Namespace>>,
        keep_alive: Rc<KeepAlive>,
        events: Rc<Events>,
    ) -> Self {
        let (thresholds, plain) = Default::default();
        Self { host_id, namespace, keep_alive, events, thresholds, plain }
    }

    pub fn reset(&self) {
        self.plain.take();
        self.thresholds.reset();
    }

    pub fn get(&self, feature: Feature, buffer: HostBuffer) -> Answer {
        require(feature.select == 0, Status::INVALID_FIELD)?;
        self.require_supported(feature)?;
        Ok(match feature.id {
            NUMBER_OF_QUEUES => Reply::value(queue_counts()),
            KEEP_ALIVE_TIMER => Reply::value(self.keep_alive.timeout_ms()),
            ASYNCHRONOUS_EVENT_CONFIGURATION => Reply::value(self.events.configuration()),
            RESERVATION_NOTIFICATION_MASK => Reply::value(self.events.notification_mask()),
            HOST_IDENTIFIER => {
                require(feature.value & EXTENDED != 0, Status::INVALID_FIELD)?;
                buffer.require_length(16)?;
                Reply::data(self.host_id.into_bytes())
            }
            RESERVATION_PERSISTENCE => {
                Reply::value(self.namespace()?.reservations().state().persists())
            }
            TEMPERATURE_THRESHOLD => Reply::value(self.thresholds.select(feature.value)?.get()),
            plain => Reply::value(self.plain.borrow().get(&plain).copied().unwrap_or(0)),
        })
    }

    pub async fn set(&self, feature: Feature) -> Answer {
        self.require_supported(feature)?;
        let Feature { id, value, save, .. } = feature;
        if id == RESERVATION_PERSISTENCE {
            return self.namespace()?.change_reservations(SetPersistence(value & 1 != 0)).await;
        }
        require(!save, Status::FEATURE_NOT_SAVEABLE)?;
        match id {
            NUMBER_OF_QUEUES => {
                require(value & 0xffff != 0xffff && value >> 16 != 0xffff, Status::INVALID_FIELD)?;
                return Ok(Reply::value(queue_counts()));
            }
            KEEP_ALIVE_TIMER => self.keep_alive.set_timeout(value).await,
            ASYNCHRONOUS_EVENT_CONFIGURATION => self.events.configure(value),
            RESERVATION_NOTIFICATION_MASK => self.events.mask_notifications(value),
            TEMPERATURE_THRESHOLD => self.thresholds.select(value)?.set((value & 0xffff) as u16),
            // Connect has set it for good.
            HOST_IDENTIFIER => return Err(Status::SEQUENCE_ERROR),
            // There is one power state.
            POWER_MANAGEMENT if value & 0x1f != 0 => return Err(Status::INVALID_FIELD),
            plain => drop(self.plain.borrow_mut().insert(plain, value)),
        }
        Ok(Reply::done())
    }

    fn require_supported(&self, feature: Feature) -> Result<(), Status> {
        match feature.id {
            ASYNCHRONOUS_EVENT_CONFIGURATION | KEEP_ALIVE_TIMER => return Ok(()),
            ARBITRATION | POWER_MANAGEMENT | TEMPERATURE_THRESHOLD | ERROR_RECOVERY => {}
            NUMBER_OF_QUEUES | WRITE_ATOMICITY | HOST_IDENTIFIER => {}
            RESERVATION_NOTIFICATION_MASK | RESERVATION_PERSISTENCE => {
                require_named_or_all(feature.namespace)?;
            }
            _ => return Err(Status::INVALID_FIELD),
        }
        self.namespace().map(drop)
    }

    fn namespace(&self) -> Result<&Namespace, Status> {
        self.namespace.as_deref().ok_or(Status::INVALID_FIELD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::rig::{HOST_ID, Rig, Subsystem, status, to_host};

    fn features(rig: &Rig) -> Features {
        let keep_alive = KeepAlive::new(rig.registry.clone(), rig.namespace.is_none());
        let events = Events::new(rig.namespace.clone());
        Features::new(HOST_ID, rig.namespace.clone(), keep_alive.into(), events.into())
    }

    fn feature(id: u8, value: u32) -> Feature {
        Feature { namespace: 1, id, select: 0, save: false, value }
    }

    #[test]
    fn a_reset_forgets_what_was_set_but_for_persistence() {
        Rig::run(Subsystem::Volume, async |rig| {
            let (features, ids) =
                (features(&rig), [ARBITRATION, TEMPERATURE_THRESHOLD, RESERVATION_PERSISTENCE]);
            let values = || ids.map(|id| features.get(feature(id, 0), to_host(0)).unwrap().result);
            assert_eq!(values(), [0, 343, 0]);
            for id in ids {
                features.set(feature(id, 301)).await.unwrap();
            }
            assert_eq!(values(), [301, 301, 1]);
            features.reset();
            assert_eq!(values(), [0, 343, 1]);
        });
    }

    #[test]
    fn what_cannot_be_set_is_refused_with_its_own_status() {
        Rig::run(Subsystem::Volume, async |rig| {
            let features = features(&rig);
            for (feature, expected) in [
                (Feature { save: true, ..feature(ARBITRATION, 0) }, Status::FEATURE_NOT_SAVEABLE),
                (feature(NUMBER_OF_QUEUES, 0xffff), Status::INVALID_FIELD),
                (feature(POWER_MANAGEMENT, 1), Status::INVALID_FIELD),
                (feature(HOST_IDENTIFIER, EXTENDED), Status::SEQUENCE_ERROR),
                (
                    Feature { namespace: 2, ..feature(RESERVATION_PERSISTENCE, 1) },
                    Status::INVALID_NAMESPACE,
                ),
            ] {
                assert_eq!(status(features.set(feature).await), expected, "{feature:?}");
            }
            assert_eq!(
                features.set(feature(NUMBER_OF_QUEUES, 0)).await.unwrap().result,
                0x000f_000f
            );
            let host_id = features.get(feature(HOST_IDENTIFIER, EXTENDED), to_host(16));
            assert_eq!(host_id.unwrap().data, [7; 16]);
        });
    }

    #[test]
    fn a_discovery_controller_has_a_timer_and_no_queues() {
        Rig::run(Subsystem::Discovery, async |rig| {
            let features = features(&rig);
            features.set(feature(KEEP_ALIVE_TIMER, 1500)).await.unwrap();
            let get = |id| features.get(feature(id, 0), to_host(0)).map(|reply| reply.result);
            assert_eq!(
                [KEEP_ALIVE_TIMER, NUMBER_OF_QUEUES].map(get),
                [Ok(2000), Err(Status::INVALID_FIELD)]
            );
        });
    }
}
