//! The `remora` program.

fn main() -> std::process::ExitCode {
    remora::run(std::env::args_os())
}
