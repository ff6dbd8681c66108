//! Remora as a whole: configuration, wiring, the control socket and the commands.
//!
//! [`run`] is the program. [`Appliance`] is the same stack inside another process:
//!
//! ```
//! let text = "
//! arrays: [{name: main, drives: ['memory:256MiB', 'memory:256MiB', 'memory:256MiB']}]
//! cache: {size: 16MiB}
//! volumes: [{name: vol0, size: 64MiB}]
//! nvme: {listen: ['127.0.0.1:0']}
//! ";
//! let appliance = remora::Appliance::start(remora::Config::from_yaml(text, ".".as_ref())?)?;
//! let status = appliance.status()?;
//! assert_eq!(status.volumes[0].size_bytes, 64 << 20);
//! assert_ne!(status.nvme.listen[0].port(), 0);
//! # Ok::<(), remora::Error>(())
//! ```

mod appliance;
mod cli;
mod config;
mod control;
mod error;
mod events;
mod logging;
mod name;
mod node;
mod ports;
mod preflight;
mod requests;
pub mod status;
mod survey;

pub use appliance::{Appliance, create};
pub use cli::run;
pub use config::{Config, load_yaml};
pub use error::{Code, Error};
pub use node::blocks;
pub use remora_drives::{BadSize, Size};
