//! How slow a host may be. One that is slower is dropped, since it keeps buffers from the others.

use std::future::poll_fn;
use std::io;
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use remora_loop::{self as reactor, Instant};
use remora_net::{Inbox, Outbox, Socket};

/// From accepting a connection until its host has logged in and authenticated.
pub const LOGIN_SECONDS: u32 = 15;
/// For how long a host may leave replies unread, or not send what it was asked for.
pub const STALL_SECONDS: u32 = 20;
/// For how long a host's TCP may answer nothing: well below the 30 s after which hosts retry.
pub const UNREACHABLE_SECONDS: u32 = 20;

/// [`LOGIN_SECONDS`], as a time.
pub const LOGIN_TIME: Duration = Duration::from_secs(LOGIN_SECONDS as u64);
/// [`STALL_SECONDS`], as a time.
pub const STALL_TIME: Duration = Duration::from_secs(STALL_SECONDS as u64);
/// The time between two ticks of a [`StallClock`].
pub const TICK: Duration = Duration::from_secs(1);

/// How long a host gets to read the last PDUs before the socket is closed under it.
const LINGER: Duration = Duration::from_secs(1);
/// The slowest pace at which a transfer does not fall behind: about 64 KB/s.
const MICROSECONDS_PER_BYTE: u64 = 16;

/// Readies a socket that has just been accepted.
pub fn open(stream: TcpStream) -> io::Result<Socket> {
    let socket = Socket::new(stream)?;
    // A cut network must not heal later, and deliver writes that the host has long since retried.
    socket.drop_if_unreachable_for(Duration::from_secs(UNREACHABLE_SECONDS.into()))?;
    Ok(socket)
}

/// Sends what is in `outbox`, and waits a moment for the host to close its end. Closing with input
/// unread would send a reset, which can overtake the last PDUs.
pub async fn linger(socket: &Socket, mut inbox: Inbox, outbox: &mut Outbox) {
    let closing = async {
        poll_fn(|context| outbox.poll_flush(context, socket)).await?;
        socket.stream().shutdown(Shutdown::Write)?;
        loop {
            inbox.consume(inbox.bytes().len());
            if poll_fn(|context| inbox.poll_receive(context, socket)).await? == 0 {
                return io::Result::Ok(());
            }
            reactor::yield_now().await;
        }
    };
    reactor::timeout(LINGER, closing).await;
}

/// How far one transfer has fallen behind. Bytes earn it time, so a long transfer may take long,
/// but a host that trickles them cannot keep its buffers for ever.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The time that it has earned. Bytes never earn it any of the future.
    earned_until: Instant,
}

impl Progress {
    /// A transfer that begins, or has nothing left to move.
    #[inline]
    pub fn new(now: Instant) -> Self {
        Self { earned_until: now }
    }

    /// Credits it with `bytes` that have moved.
    #[inline]
    pub fn advance(&mut self, bytes: u64, now: Instant) {
        let earned = Duration::from_micros(MICROSECONDS_PER_BYTE * bytes);
        self.earned_until = now.min(self.earned_until + earned);
    }

    /// Whether it is [`STALL_TIME`] behind.
    pub fn has_stalled(self, now: Instant) -> bool {
        now - self.earned_until >= STALL_TIME
    }
}

/// The time that counts against the host of a connection that may pause. It stands still while the
/// target takes no input, since the host is then not to blame.
#[derive(Clone, Copy, Debug, Default)]
pub struct StallClock {
    last_tick: Instant,
}

impl StallClock {
    /// Lets a [`TICK`] pass.
    pub fn tick(&mut self, was_paused: bool) {
        if !was_paused {
            self.last_tick = self.last_tick + TICK;
        }
    }

    /// A transfer that begins now. It counts from the next tick, so no host is dropped early.
    #[inline]
    pub fn begin(self) -> Progress {
        Progress::new(self.last_tick + TICK)
    }

    /// Whether a transfer that this clock began has stalled.
    pub fn has_stalled(self, transfer: Progress) -> bool {
        transfer.has_stalled(self.last_tick)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which a transfer stalls, that moves `first` bytes at once and then `rate`.
    fn stalls_at(first: u64, rate: u64) -> Option<u64> {
        let mut progress = Progress::new(Instant::default());
        progress.advance(first, Instant::default());
        (1..1000).find(|&second| {
            let now = Instant::default() + Duration::from_secs(second);
            progress.advance(rate, now);
            progress.has_stalled(now)
        })
    }

    #[test]
    fn a_trickle_stalls_and_a_burst_saves_up_no_time() {
        assert_eq!(stalls_at(0, 62_500), None);
        assert_eq!(stalls_at(0, 31_250), Some(40));
        assert_eq!(stalls_at(1 << 30, 0), Some(20));
    }

    #[test]
    fn a_host_gets_its_whole_time_and_pauses_cost_it_none() {
        let mut clock = StallClock::default();
        let transfer = clock.begin();
        (0..100).for_each(|_| clock.tick(true));
        let stalled_at = (1..100).find(|_| {
            clock.tick(false);
            clock.has_stalled(transfer)
        });
        assert_eq!(stalled_at, Some(STALL_SECONDS + 1));
    }
}
