//! Running `control.notify` for each event, one at a time.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, Signal, kill_process_group};

use super::backlog::Backlog;
use super::event::Event;

/// How long the program may take over one event.
const TIME_LIMIT: Duration = Duration::from_secs(30);
/// How long a stop waits for the last events to be saved and told.
pub const LAST_WORDS: Duration = Duration::from_secs(3);
/// How often to look whether the program has ended.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct Notifier {
    program: Mutex<Option<PathBuf>>,
    untold: Backlog,
}

impl Notifier {
    pub fn new(program: Option<PathBuf>) -> Self {
        Self { program: Mutex::new(program), untold: Backlog::default() }
    }

    pub fn set_program(&self, program: Option<PathBuf>) {
        *self.program.lock().unwrap_or_else(PoisonError::into_inner) = program;
    }

    pub fn tell(&self, event: Arc<Event>) {
        if self.program().is_some() {
            self.untold.push(event);
        }
    }

    pub fn close(&self) {
        self.untold.close();
    }

    /// Returns when it is closed and has told everything, or [`LAST_WORDS`] after it was closed.
    pub fn run(&self) {
        let is_too_late = || self.untold.closed_at().is_some_and(|it| it.elapsed() > LAST_WORDS);
        while let Some(event) = self.untold.take_one().filter(|_| !is_too_late()) {
            let Some(program) = self.program() else { continue };
            let started = Instant::now();
            let is_overdue = || started.elapsed() > TIME_LIMIT || is_too_late();
            if let Err(error) = run_once(&program, &event, is_overdue) {
                // This is no event, or a program that always fails would be run for ever.
                let program = program.display();
                tracing::warn!(%program, about = event.kind, %error, "`control.notify` failed");
            }
        }
    }

    fn program(&self) -> Option<PathBuf> {
        self.program.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

fn run_once(program: &Path, event: &Event, is_overdue: impl Fn() -> bool) -> io::Result<()> {
    // Unlike a pipe, a file in memory never makes us wait for a program that does not read.
    let mut input = File::from(memfd_create("event", MemfdFlags::CLOEXEC)?);
    input.write_all(event.to_line().as_bytes())?;
    input.rewind()?;
    let mut command = Command::new(program);
    command.stdin(input).stdout(Stdio::null()).env_remove("NOTIFY_SOCKET");
    // In a group of its own it is spared Ctrl-C, and can be ended with all that it has started.
    let mut child = command.process_group(0).spawn()?;
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None if is_overdue() => break,
            None => std::thread::sleep(POLL_INTERVAL),
        }
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    // One that is stuck in the kernel outlives the signal, and must not hold up later events.
    std::thread::Builder::new().spawn(move || child.wait())?;
    Err(io::Error::other("it took too long, and was killed"))
}
