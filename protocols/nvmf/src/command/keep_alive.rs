//! A controller's keep-alive timer (Base, 3.9). The registry hears of it, for the fence.

use std::cell::Cell;
use std::rc::Rc;

use crate::limits;
use crate::registry::RegistryClient;

pub(super) struct KeepAlive {
    registry: RegistryClient,
    is_discovery: bool,
    /// Zero for no timer.
    timeout_seconds: Cell<u32>,
    seconds_left: Cell<u32>,
    /// The registry has yet to hear of the last Keep Alive.
    is_reporting: Cell<bool>,
}

impl KeepAlive {
    pub fn new(registry: RegistryClient, is_discovery: bool) -> Self {
        let (timeout_seconds, seconds_left, is_reporting) = Default::default();
        Self { registry, is_discovery, timeout_seconds, seconds_left, is_reporting }
    }

    pub fn timeout_ms(&self) -> u32 {
        self.timeout_seconds.get().saturating_mul(1000)
    }

    /// Sets the time-out, rounded up to whole seconds.
    pub async fn set_timeout(&self, milliseconds: u32) {
        self.arm(milliseconds);
        self.report().await;
    }

    /// Takes a Keep Alive. One report is under way at a time, or a host could flood the registry.
    pub fn restart(self: &Rc<Self>) {
        self.seconds_left.set(self.timeout_seconds.get());
        if !self.is_reporting.replace(true) {
            let timer = self.clone();
            let report = async move {
                timer.report().await;
                timer.is_reporting.set(false);
            };
            remora_loop::spawn(report).detach();
        }
    }

    /// Lets a second pass. An error is what the host has failed to do.
    pub fn tick(&self) -> Result<(), &'static str> {
        if self.timeout_seconds.get() > 0 {
            self.seconds_left.set(self.seconds_left.get().checked_sub(1).ok_or("send Keep Alive")?);
        }
        Ok(())
    }

    fn arm(&self, milliseconds: u32) {
        let seconds = match milliseconds {
            0 if self.is_discovery => limits::DISCOVERY_SECONDS,
            _ => milliseconds.div_ceil(1000),
        };
        let is_new = self.timeout_seconds.replace(seconds) == 0;
        // Linux 6.1 sends no Keep Alive until it has connected all its queues.
        let grace = if is_new { limits::FIRST_KEEP_ALIVE_SECONDS } else { 0 };
        self.seconds_left.set(seconds + grace);
    }

    async fn report(&self) {
        let seconds = self.timeout_seconds.get();
        self.registry.ask(move |registry, queue| registry.keep_alive(queue, seconds)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    fn lasts(is_discovery: bool, timeouts_ms: &[u32]) -> Option<u32> {
        let registry = RegistryClient::new(Default::default(), Waker::noop().clone());
        let timer = KeepAlive::new(registry, is_discovery);
        timeouts_ms.iter().for_each(|&milliseconds| timer.arm(milliseconds));
        (0..1000).find(|_| timer.tick().is_err())
    }

    #[test]
    fn a_time_out_is_rounded_up_and_only_the_first_has_grace() {
        assert_eq!(lasts(false, &[1001]), Some(12));
        assert_eq!(lasts(false, &[5000, 1001]), Some(2));
        assert_eq!(lasts(false, &[5000, 0]), None);
        assert_eq!(lasts(true, &[0]), Some(130));
    }
}
