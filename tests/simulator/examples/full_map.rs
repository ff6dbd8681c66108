//! Makes a 16 TiB array of sparse files whose map is full, and leaves it as a kill would.
//!
//! `cargo run --release -p remora-simulator --example full_map FOLDER` takes about 1 GiB there.
//! Timing `remora serve FOLDER/remora.yaml` then shows the longest start of an array of that size.
//! The stripes were never written, so they cannot be read.

use std::error::Error;
use std::fs::{self, File};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Instant;

use remora_drives::SystemOpener;
use remora_loop::{ReactorId, Runtime};
use remora_raid::{Array, ArrayError, ArraySpec, Options};

const DRIVE_BYTES: u64 = 4150 << 30;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: full_map FOLDER")?);
    let drives: Vec<String> = (0..5).map(|number| format!("d{number}.img")).collect();
    fs::create_dir_all(&folder)?;
    for name in &drives {
        File::create_new(folder.join(name))?.set_len(DRIVE_BYTES)?;
    }
    fs::write(
        folder.join("remora.yaml"),
        format!("arrays:\n  - name: main\n    drives: {drives:?}\n"),
    )?;

    let spec = ArraySpec { name: "main".into(), drives, spares: Vec::new(), chunk_bytes: 32 << 10 };
    Runtime::unpinned(1)?.handle().block_on(ReactorId::FIRST, async move || {
        let (opener, began) = (Rc::new(SystemOpener::new(folder)), Instant::now());
        remora_raid::create(&*opener, &spec, false).await?;
        println!("created in {:.2?}", began.elapsed());
        let array = Array::start(opener, spec, Options::default()).await?;
        array.create_volume("vol0", 16 << 40, 512).await?;
        array.map_every_stripe().await?;
        println!("{} bytes are mapped", array.status().await.mapped_bytes);
        Ok::<_, ArrayError>(())
    })??;
    Ok(())
}
