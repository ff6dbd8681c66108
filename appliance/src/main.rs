//! The `remora` program.

/// Each miss and write makes a task and a few futures, of sizes that the C library is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    remora::run(std::env::args_os())
}
