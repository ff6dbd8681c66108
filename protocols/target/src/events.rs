//! The events that tell of hosts. Hosts retry for ever, so repeats are counted and left out.

use std::cell::RefCell;
use std::future::ready;
use std::net::SocketAddr;
use std::time::Duration;

use remora_loop::{self as reactor, PerReactor, ReactorId};

use crate::tally::Tally;

/// The limits below are for each period of this length.
const PERIOD: Duration = Duration::from_secs(600);
/// Attachments of one host to one volume, and as many detachments.
const ATTACHMENTS: u32 = 20;
/// Refusals that differ in name, volume or reason: for one address, and for all.
const REFUSALS_PER_ADDRESS: u32 = 32;
const REFUSALS: u32 = 256;

/// A host that has lost its network takes over its own session once. Rivals do so every few seconds.
const CONTEST_TAKEOVERS: u32 = 3;
const CONTEST_PERIOD: Duration = Duration::from_secs(60);

/// How a host reaches a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Protocol {
    /// NVMe/TCP.
    Nvme,
    /// iSCSI.
    Iscsi,
}

/// Tells the operator of hosts. Copies count repeats together, and any thread may hold one.
#[derive(Clone, Copy, Default)]
pub struct HostEvents(PerReactor<RefCell<History>>);

impl HostEvents {
    /// `host` is an NQN or IQN. `volume` is a volume's name, or else the name that was asked for.
    pub fn nexus(self, protocol: Protocol, host: &str, address: SocketAddr, volume: &str) -> Nexus {
        Nexus { events: self, protocol, host: host.into(), address, volume: volume.into() }
    }

    fn with_history(self, action: impl FnOnce(&mut History) + Send + 'static) {
        drop(reactor::call(ReactorId::FIRST, move || {
            let history = self.0.get().unwrap_or_default();
            action(&mut history.borrow_mut());
            self.0.set(history);
            ready(())
        }));
    }
}

/// A host and the volume that it has, or asks for.
#[derive(Clone)]
pub struct Nexus {
    events: HostEvents,
    protocol: Protocol,
    host: String,
    address: SocketAddr,
    volume: String,
}

/// What has been said lately. The first reactor keeps it.
struct History {
    attached: Tally,
    detached: Tally,
    refused: Tally,
    takeovers: Tally,
    contested: Tally,
}

impl Default for History {
    fn default() -> Self {
        let [attached, detached, refused, contested] = [PERIOD; 4].map(Tally::new);
        Self { attached, detached, refused, takeovers: Tally::new(CONTEST_PERIOD), contested }
    }
}

/// Emits an event with the fields of a [`Nexus`], and any others.
macro_rules! emit {
    ($level:ident, $event:literal, $nexus:expr, $($rest:tt)+) => {
        tracing::$level!(
            event = $event,
            protocol = match $nexus.protocol {
                Protocol::Nvme => "nvme",
                Protocol::Iscsi => "iscsi",
            },
            host = $nexus.host.as_str(),
            address = %$nexus.address,
            volume = $nexus.volume.as_str(),
            $($rest)+
        )
    };
}

impl Nexus {
    /// The host can now use the volume.
    pub fn attached(self) {
        self.events.with_history(move |history| {
            if history.attached.add(self.key()) <= ATTACHMENTS {
                emit!(info, "host_attached", self, "a host has attached a volume");
            }
        });
    }

    /// It no longer can.
    pub fn detached(self, reason: &'static str) {
        self.events.with_history(move |history| {
            if history.detached.add(self.key()) <= ATTACHMENTS {
                emit!(info, "host_detached", self, reason, "a host has detached a volume");
            }
        });
    }

    /// It was not let in.
    pub fn refused(self, reason: impl ToString) {
        let reason = reason.to_string();
        self.events.with_history(move |history| {
            if history.is_new_refusal(&self, &reason) {
                emit!(warn, "host_refused", self, reason, "refused a host");
            }
        });
    }

    /// Its login has cut off a live session with the same name and `isid`, which came from `other`.
    pub fn took_over(self, isid: [u8; 6], other: SocketAddr) {
        self.events.with_history(move |history| {
            let session = (self.key(), isid);
            if history.takeovers.add(session) >= CONTEST_TAKEOVERS
                && history.contested.add(session) == 1
            {
                emit!(
                    warn,
                    "session_contested",
                    self,
                    other_address = %other,
                    "two machines keep cutting off one session: give each its own initiator name"
                );
            }
        });
    }

    fn key(&self) -> (Protocol, &str, &str) {
        (self.protocol, &self.host, &self.volume)
    }
}

impl History {
    fn is_new_refusal(&mut self, nexus: &Nexus, reason: &str) -> bool {
        // A refusal is news again once the host has got in.
        let (attachments, address) = (self.attached.get(nexus.key()), nexus.address.ip());
        self.refused.add((nexus.key(), address, reason, attachments)) == 1
            && self.refused.add(address) <= REFUSALS_PER_ADDRESS
            && self.refused.add(()) <= REFUSALS
    }
}

#[cfg(test)]
mod tests {
    use remora_loop::Simulation;

    use super::*;

    fn nexus(host: &str, last_byte: u8) -> Nexus {
        HostEvents::default().nexus(
            Protocol::Iscsi,
            host,
            ([192, 0, 2, last_byte], 1).into(),
            "vol0",
        )
    }

    #[test]
    fn a_refusal_is_news_once_in_a_period_and_again_after_an_attachment() {
        Simulation::new(1, 0).block_on(async {
            let (mut history, host) = (History::default(), nexus("a", 1));
            let news = |history: &mut History, reason| {
                (0..1000).filter(|_| history.is_new_refusal(&host, reason)).count()
            };
            assert_eq!((news(&mut history, "one"), news(&mut history, "other")), (1, 1));
            assert_eq!(news(&mut history, "one"), 0);
            history.attached.add(host.key());
            assert_eq!(news(&mut history, "one"), 1);
            reactor::sleep(PERIOD).await;
            assert_eq!(news(&mut history, "one"), 1);
        });
    }

    #[test]
    fn an_address_with_many_names_does_not_drown_out_the_others() {
        Simulation::new(1, 0).block_on(async {
            let mut history = History::default();
            let mut news_from = |last_byte| {
                let names = (0..1000).map(|number| nexus(&number.to_string(), last_byte));
                names.map(|it| u32::from(history.is_new_refusal(&it, "why"))).sum::<u32>()
            };
            assert_eq!([1, 2].map(&mut news_from), [REFUSALS_PER_ADDRESS; 2]);
            assert_eq!((3..20).map(news_from).sum::<u32>(), REFUSALS - 2 * REFUSALS_PER_ADDRESS);
        });
    }
}
