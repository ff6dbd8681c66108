//! Asynchronous events: a volume has grown, discovery has changed, or a reservation has.
//!
//! Each is reported once, and then not again until the host has read its log page.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use remora_loop::sync::Event;
use remora_nvme_spec::Status;
use remora_nvme_spec::log::{self, ReservationNotification};
use remora_reservations::Notice;

use super::namespace::{NAMESPACE, Namespace};
use super::plan::Reply;
use crate::limits;

/// The bits of OAES and of the Asynchronous Event Configuration.
pub(super) const NAMESPACE_NOTICES: u32 = 1 << 8;
pub(super) const DISCOVERY_NOTICES: u32 = 1 << 31;

/// Results: the log page, the event's information and its type.
const NAMESPACE_CHANGED: u32 = u32::from_be_bytes([0, log::CHANGED_NAMESPACES, 0x00, 2]);
const DISCOVERY_CHANGED: u32 = u32::from_be_bytes([0, log::DISCOVERY, 0xf0, 2]);
const RESERVATION_LOG_READY: u32 = u32::from_be_bytes([0, log::RESERVATION_NOTIFICATION, 0x00, 6]);

/// Reservation notifications kept for a host that does not read them.
const KEPT_NOTIFICATIONS: usize = 16;

#[derive(Default)]
pub(super) struct Events {
    /// `None` on a discovery controller.
    namespace: Option<Rc<Namespace>>,
    /// The features Asynchronous Event Configuration and Reservation Notification Mask.
    configuration: Cell<u32>,
    notification_mask: Cell<u32>,
    open_requests: Cell<u8>,
    resets: Cell<u64>,
    updated: Event,
    /// The namespace or the discovery log, whichever this controller has, since it was last read.
    has_changed: Cell<bool>,
    is_change_reported: Cell<bool>,
    notifications: RefCell<VecDeque<ReservationNotification>>,
    notification_count: Cell<u64>,
    is_notification_reported: Cell<bool>,
}

impl Events {
    pub fn new(namespace: Option<Rc<Namespace>>) -> Self {
        Self { namespace, ..Self::default() }
    }

    pub fn configuration(&self) -> u32 {
        self.configuration.get()
    }

    pub fn configure(&self, configuration: u32) {
        self.configuration.set(configuration);
        self.look_again();
    }

    pub fn notification_mask(&self) -> u32 {
        self.notification_mask.get()
    }

    pub fn mask_notifications(&self, mask: u32) {
        self.notification_mask.set(mask);
        self.look_again();
    }

    pub fn record_change(&self) {
        self.has_changed.set(true);
        self.look_again();
    }

    fn look_again(&self) {
        self.updated.notify();
    }

    /// Takes away the open requests, which are not completed, and the two features.
    pub fn reset(&self) {
        self.resets.update(|resets| resets + 1);
        self.configuration.set(0);
        self.notification_mask.set(0);
        self.open_requests.set(0);
        self.is_change_reported.set(false);
        self.is_notification_reported.set(false);
        self.look_again();
    }

    /// Says whether there was a change, for a host that reads its log.
    pub fn read_change(&self, retain: bool) -> bool {
        self.is_change_reported.update(|reported| reported && retain);
        self.has_changed.replace(self.has_changed.get() && retain)
    }

    /// An Asynchronous Event Request that has just come. It ends in `None` if a reset takes it away.
    pub fn request(self: Rc<Self>) -> impl Future<Output = Option<Reply>> {
        let resets = self.resets.get();
        async move { self.await_event(resets).await }
    }

    /// The oldest reservation notification, or an empty one.
    pub fn read_notification(&self, retain: bool) -> ReservationNotification {
        self.gather_notifications();
        self.is_notification_reported.update(|reported| reported && retain);
        self.look_again();
        let mut waiting = self.notifications.borrow_mut();
        let oldest = waiting.pop_front().unwrap_or_default();
        ReservationNotification { more: u8::try_from(waiting.len()).unwrap_or(u8::MAX), ..oldest }
    }

    async fn await_event(&self, resets: u64) -> Option<Reply> {
        if self.open_requests.get() == limits::EVENT_REQUESTS {
            return Some(Status::EVENT_LIMIT_EXCEEDED.into());
        }
        self.open_requests.update(|open| open + u8::from(self.resets.get() == resets));
        while self.resets.get() == resets {
            if let Some(result) = self.take_event() {
                self.open_requests.update(|open| open - 1);
                return Some(Reply::value(result));
            }
            let updated = self.updated.listen();
            match &self.namespace {
                Some(it) => futures_lite::future::or(updated, it.reservations().noticed()).await,
                None => updated.await,
            }
        }
        None
    }

    fn take_event(&self) -> Option<u32> {
        let (notices, result) = match &self.namespace {
            Some(_) => (NAMESPACE_NOTICES, NAMESPACE_CHANGED),
            None => (DISCOVERY_NOTICES, DISCOVERY_CHANGED),
        };
        let wanted = self.configuration.get() & notices != 0;
        if wanted && self.has_changed.get() && !self.is_change_reported.replace(true) {
            return Some(result);
        }
        self.gather_notifications();
        let any = !self.notifications.borrow().is_empty();
        (any && !self.is_notification_reported.replace(true)).then_some(RESERVATION_LOG_READY)
    }

    fn gather_notifications(&self) {
        let Some(namespace) = &self.namespace else { return };
        let mask = self.notification_mask.get();
        while let Some(notice) = namespace.reservations().take_notice() {
            let kind = match notice {
                Notice::RegistrationPreempted => 1,
                Notice::ReservationReleased => 2,
                Notice::ReservationPreempted => 3,
            };
            if mask & 1 << kind != 0 {
                continue;
            }
            // A gap in the count tells the host that some were lost.
            self.notification_count.update(|count| count + 1);
            let (count, namespace) = (self.notification_count.get().into(), NAMESPACE.into());
            let mut waiting = self.notifications.borrow_mut();
            waiting.truncate(KEPT_NOTIFICATIONS - 1);
            waiting.push_back(ReservationNotification {
                count,
                kind,
                namespace,
                ..Default::default()
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_reported_if_wanted_and_then_not_until_its_log_is_read() {
        let events = Events::new(None);
        events.record_change();
        assert_eq!(events.take_event(), None);
        events.configure(DISCOVERY_NOTICES);
        assert_eq!(events.take_event(), Some(0x0070_f002));
        assert!(events.read_change(true));
        events.record_change();
        assert_eq!(events.take_event(), None, "the event was retained");
        assert!(events.read_change(false) && !events.read_change(false));
        events.record_change();
        assert_eq!(events.take_event(), Some(0x0070_f002));
        events.reset();
        assert_eq!(events.take_event(), None, "a reset clears the configuration");
    }
}
