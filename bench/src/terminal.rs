//! The person who is waiting: a line of progress, and Ctrl-C.

use std::cell::Cell;
use std::io::{IsTerminal, Write, stderr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

/// What a shell reports for a program that Ctrl-C ended.
pub const INTERRUPTED_STATUS: u8 = 130;
/// How often progress is written to a log, where a line cannot be overwritten.
const LOG_EVERY: Duration = Duration::from_secs(5);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on the first Ctrl-C only asks the work to end, and the second ends the program.
pub fn catch_interrupts() -> std::io::Result<()> {
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_shutdown(
            signal,
            INTERRUPTED_STATUS.into(),
            INTERRUPTED.clone(),
        )?;
        flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub fn is_interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// A line on standard error that is wiped when this is dropped.
pub struct Progress {
    is_terminal: bool,
    logged: Cell<Instant>,
}

impl Progress {
    pub fn new() -> Self {
        Self { is_terminal: stderr().is_terminal(), logged: Instant::now().into() }
    }

    pub fn show(&self, text: impl FnOnce() -> String) {
        if self.is_terminal {
            // Wrapping is off while it is written, since only the last row could be overwritten.
            let _ = write!(stderr(), "\r\x1b[?7l{}\x1b[K\x1b[?7h", text());
        } else if self.logged.get().elapsed() >= LOG_EVERY {
            self.logged.set(Instant::now());
            let _ = writeln!(stderr(), "{}", text());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_terminal {
            self.show(String::new);
        }
    }
}
