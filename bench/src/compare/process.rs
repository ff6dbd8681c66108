//! Other processes: each is pinned to a core, can be paused, and ends when this one does.

use std::ffi::OsString;
use std::fs::File;
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

use crate::terminal::is_interrupted;

const START_LIMIT: Duration = Duration::from_secs(60);

/// What this program does when it is started by itself.
#[derive(Debug, clap::Args)]
pub struct Child {
    core: usize,
    #[command(subcommand)]
    role: Role,
}

#[derive(Debug, clap::Subcommand)]
enum Role {
    /// Be the server that does nothing
    Floor { address: SocketAddr },
    /// Be `remora serve`
    Remora { config: OsString },
    /// Become another program
    Exec {
        program: PathBuf,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
}

impl Child {
    pub fn execute(self) -> Result<ExitCode> {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        crate::cores::pin(self.core)?;
        match self.role {
            Role::Floor { address } => super::floor::serve(address).map(|()| ExitCode::SUCCESS),
            Role::Remora { config } => {
                Ok(remora::run([OsString::from("remora"), "serve".into(), config]))
            }
            Role::Exec { program, arguments } => {
                Err(Command::new(program).args(arguments).exec().into())
            }
        }
    }
}

/// The command for a [`Child`] on `core`, to which the caller adds the role.
pub fn child(core: usize) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    // In a group of its own, so that Ctrl-C reaches only us.
    command.args(["child", &core.to_string()]).stdin(Stdio::null()).process_group(0);
    Ok(command)
}

/// The program with this name on `PATH`.
pub fn find(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let found = std::env::split_paths(&path).map(|it| it.join(name)).find(|it| it.is_file());
    std::path::absolute(found?).ok()
}

/// A server, which is killed when this is dropped.
pub struct Process {
    child: std::process::Child,
    log: PathBuf,
}

impl Process {
    /// Runs `command` in `folder`, and returns once it listens at `address`.
    pub fn serve(mut command: Command, folder: &Path, address: SocketAddr) -> Result<Self> {
        let log = folder.join("log");
        let output = File::create(&log)?;
        let child =
            command.current_dir(folder).stdout(output.try_clone()?).stderr(output).spawn()?;
        let (mut process, deadline) = (Self { child, log }, Instant::now() + START_LIMIT);
        while TcpStream::connect(address).is_err() {
            process.check()?;
            ensure!(Instant::now() < deadline && !is_interrupted(), "it did not start to listen");
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(process)
    }

    /// Lets it run for the length of `work`. At other times it is stopped, since a server that
    /// polls would take half of the core from the one being measured.
    pub fn during<T>(&mut self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let id = Pid::from_child(&self.child);
        kill_process(id, Signal::CONT)?;
        let outcome = work();
        self.check()?;
        kill_process(id, Signal::STOP)?;
        outcome
    }

    fn check(&mut self) -> Result<()> {
        if let Some(status) = self.child.try_wait()? {
            let log = std::fs::read(&self.log).context("its log is lost")?;
            bail!("it ended with {status}:\n{}", String::from_utf8_lossy(&log).trim_end());
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
