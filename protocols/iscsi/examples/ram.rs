//! Serves a volume in plain memory on loopback, to try initiators on the target alone.
//!
//! `cargo run -p remora-iscsi --example ram [BLOCK_SIZE]` prints the URL, and serves until its
//! standard input closes.

use std::net::TcpListener;
use std::rc::Rc;

use remora_block::RamBlocks;
use remora_iscsi::{self as iscsi, Access};
use remora_loop::{self as reactor, ReactorId, Runtime};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let block_size = std::env::args().nth(1).map_or(Ok(512), |size| size.parse())?;
    let (ram, runtime) = (RamBlocks::default(), Runtime::unpinned(2)?);
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let name = iscsi::target_name(&ram.add("ram", 256 << 20, block_size));
    println!("iscsi://{}/{name}/0", listener.local_addr()?);
    runtime.handle().block_on(ReactorId::FIRST, || async {
        reactor::call_all(|| async { iscsi::install(Rc::new(ram), Access::Anyone) }).await;
        iscsi::listen(listener, None)
    })??;
    std::io::copy(&mut std::io::stdin(), &mut std::io::sink())?;
    Ok(())
}
