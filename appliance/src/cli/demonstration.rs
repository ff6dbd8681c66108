//! What `remora serve` serves when it is given no configuration.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::config::Config;
use crate::error::{Result, failed_to};

const FOLDER: &str = "remora-data";
const DRIVE_BYTES: u64 = 1 << 30;
const CONFIG: &str = r#"# The demonstration's configuration, which you may change.
# Delete this folder to start afresh.

arrays:
  - name: main
    drives: [d0.img, d1.img, d2.img, d3.img, d4.img]

volumes:
  - name: vol0
    size: 1GiB

nvme:
  listen: ["127.0.0.1:4420"]
iscsi:
  listen: ["127.0.0.1:3260"]

control:
  socket: ../remora.sock
"#;

/// The demonstration in the current folder, which is made the first time.
pub fn config() -> Result<Config> {
    let path = Path::new(FOLDER).join("remora.yaml");
    if !path.exists() {
        // It gets its name only when it is whole, so an interrupted first run does no harm.
        let draft = Path::new(&format!("{FOLDER}.{}", std::process::id())).to_owned();
        let made = make(&draft).and_then(|()| {
            fs::rename(&draft, FOLDER)
                .and_then(|()| File::open(".")?.sync_all())
                .map_err(failed_to(format!("make ./{FOLDER}")))
        });
        made.inspect_err(|_| drop(fs::remove_dir_all(&draft)))?;
    }
    Config::load(&path)
}

fn make(folder: &Path) -> Result<()> {
    let config = Config::from_yaml(CONFIG, folder)?;
    let make_files = || -> io::Result<()> {
        fs::create_dir(folder)?;
        for drive in &config.arrays[0].drives {
            File::create_new(&drive.value)?.set_len(DRIVE_BYTES)?;
        }
        fs::write(&config.path, CONFIG)?;
        File::open(&config.path)?.sync_all()?;
        File::open(folder)?.sync_all()
    };
    make_files().map_err(failed_to(format!("make ./{FOLDER}")))?;
    crate::appliance::create(&config, false).map(drop)
}
