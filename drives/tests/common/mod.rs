//! What the tests on real drives share.

#![allow(unsafe_code, dead_code)]

use std::io::Write;
use std::path::Path;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W, sock_filter};
use remora_loop::{ReactorId, Runtime};

/// Something that a container or a file system may not allow.
#[derive(Clone, Copy)]
pub enum Refusal {
    IoUring,
    DirectIo,
    /// Punching a hole fails with this error.
    Holes(i32),
    /// Even root has only what a file's mode gives.
    Privilege,
}

/// Runs `test` on the first of two reactors, in threads to which the kernel makes `refusals`.
pub fn on_reactors<F: Future<Output: Send> + 'static>(
    refusals: &[Refusal],
    test: impl FnOnce() -> F + Send + 'static,
) -> F::Output {
    let run = || {
        refusals.iter().copied().for_each(refuse_to_this_thread);
        Runtime::unpinned(2).unwrap().handle().block_on(ReactorId::FIRST, test).unwrap()
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap())
}

/// Installs a seccomp filter, as a container runtime does. Threads started from here inherit it.
fn refuse_to_this_thread(refusal: Refusal) {
    const NUMBER: u32 = 0;
    const THIRD_ARGUMENT: u32 = 32;
    let number = |call: libc::c_long| (NUMBER, BPF_JEQ, u32::try_from(call).unwrap());
    let (conditions, error) = match refusal {
        Refusal::Privilege => return drop_capabilities(),
        Refusal::IoUring => (vec![number(libc::SYS_io_uring_setup)], libc::EPERM),
        Refusal::Holes(error) => (vec![number(libc::SYS_fallocate)], error),
        Refusal::DirectIo => {
            let direct = (THIRD_ARGUMENT, BPF_JSET, libc::O_DIRECT.cast_unsigned());
            (vec![number(libc::SYS_fcntl), direct], libc::EINVAL)
        }
    };
    let step = |code: u32, k, jf| sock_filter { code: code.try_into().unwrap(), jt: 0, jf, k };
    let mut program = vec![
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | error.cast_unsigned(), 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    for (field, comparison, value) in conditions {
        let to_allow = u8::try_from(program.len() - 1).unwrap();
        let test =
            [step(BPF_LD | BPF_W | BPF_ABS, field, 0), step(BPF_JMP | comparison, value, to_allow)];
        program.splice(..0, test);
    }
    let filter =
        libc::sock_fprog { len: program.len().try_into().unwrap(), filter: program.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the kernel copies the program, which lives through the call.
    let status = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) };
    assert_eq!(status, 0);
}

fn drop_capabilities() {
    let mut sets = rustix::thread::capabilities(None).unwrap();
    sets.effective = rustix::thread::CapabilitySet::empty();
    rustix::thread::set_capabilities(None, sets).unwrap();
}

pub fn folder() -> tempfile::TempDir {
    tempfile::tempdir().unwrap()
}

pub fn sparse_file(path: &Path, pages: u64) {
    std::fs::File::create(path).unwrap().set_len(pages * 4096).unwrap();
}

pub fn resize(path: &Path, pages: u64) {
    std::fs::File::options().write(true).open(path).unwrap().set_len(pages * 4096).unwrap();
}

/// A block device over a file.
pub struct LoopDevice {
    pub name: String,
}

impl LoopDevice {
    /// It takes root.
    pub fn over(path: &Path) -> Option<Self> {
        let output = losetup().args(["--find", "--show"]).arg(path).output();
        let Some(output) = output.ok().filter(|output| output.status.success()) else {
            left_out("a block device: this user cannot make a loop device");
            return None;
        };
        Some(Self { name: String::from_utf8(output.stdout).unwrap().trim().to_owned() })
    }

    pub fn follow_size(&self) {
        assert!(losetup().args(["--set-capacity", &self.name]).status().unwrap().success());
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = losetup().args(["--detach", &self.name]).status();
    }
}

fn losetup() -> Command {
    Command::new("/sbin/losetup")
}

/// Says so past the test runner's capture.
pub fn left_out(why: &str) {
    let _ = writeln!(std::io::stderr(), "LEFT OUT: {why}");
}
