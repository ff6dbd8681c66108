//! Reads a controller's SMART log now and then, without ever waiting for it.
//!
//! Some drives take many seconds over it while they serve I/O as usual. So a slow read holds up
//! nothing, and is no reason for a reset.

use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use remora_nvme_spec::log::Smart;

use super::controller::Controller;
use super::limits::{ADMIN_TIMEOUT, wait_for};
use crate::health::{HEALTH_INTERVAL, LatestHealth};

/// A drive whose first answer takes longer opens without it.
const FIRST_READ_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct SmartReader {
    latest: Arc<LatestHealth>,
    /// When the present read began, or the next is to.
    due: Instant,
}

impl SmartReader {
    /// Also returns the first log, if it comes soon.
    pub fn start(controller: &mut impl Controller) -> (Self, Option<Smart>) {
        let mut reader = Self { latest: Arc::default(), due: Instant::now() };
        let first = wait_for(FIRST_READ_PATIENCE, std::thread::sleep, || {
            match reader.poll(controller, Instant::now()) {
                Poll::Ready(log) => Some(log),
                Poll::Pending => None,
            }
        });
        (reader, first.flatten())
    }

    pub fn latest(&self) -> Arc<LatestHealth> {
        self.latest.clone()
    }

    /// Call it several times a second.
    pub fn tend(&mut self, controller: &mut impl Controller, now: Instant) {
        if now >= self.due
            && self.poll(controller, now).is_pending()
            && now > self.due + ADMIN_TIMEOUT
        {
            self.latest.mark_stale();
        }
    }

    fn poll(&mut self, controller: &mut impl Controller, now: Instant) -> Poll<Option<Smart>> {
        let log = std::task::ready!(controller.poll_smart_log());
        self.due = now + HEALTH_INTERVAL;
        if let Some(log) = &log {
            self.latest.set(log);
        }
        Poll::Ready(log)
    }
}
