//! How results leave the program: tables, JSON, HTML and SVG.

mod axis;
mod page;
mod plot;
mod table;

use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

pub use axis::Scale;
pub use page::Page;
pub use plot::{Pen, Plot};
pub use table::Table;

/// Where every command's results go.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Output {
    /// Print JSON instead of a table
    #[arg(long)]
    pub json: bool,
    /// Also save report.html, results.json, each plot as SVG and each histogram as .hgrm there
    #[arg(long, short, value_name = "FOLDER")]
    pub out: Option<PathBuf>,
}

impl Output {
    /// Makes the folder, so that a bad one is found before the work and not after it.
    pub fn prepare(&self) -> Result<()> {
        let Some(folder) = &self.out else { return Ok(()) };
        let writable = fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
        writable.map(drop).with_context(|| format!("cannot write in {}", folder.display()))
    }

    /// Saves the results and their page if there is a folder, and prints them as `text` or JSON.
    pub fn publish(
        &self,
        results: &impl Serialize,
        text: impl Display,
        page: impl FnOnce() -> Page,
    ) -> Result<()> {
        let json = serde_json::to_string_pretty(results)? + "\n";
        let shown = if self.json { json.clone() } else { text.to_string() };
        let printed = io::stdout().write_all(shown.as_bytes());
        if let Some(folder) = &self.out {
            let page = page();
            save(folder, "results.json", &json)?;
            save(folder, "report.html", page.html())?;
            for (title, svg) in &page.plots {
                save(folder, &(file_name(title) + ".svg"), svg)?;
            }
            eprintln!("The report is {}", folder.join("report.html").display());
        }
        match printed {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot print the results"),
        }
    }
}

pub fn save(folder: &Path, name: &str, content: &str) -> Result<()> {
    let path = folder.join(name);
    fs::write(&path, content).with_context(|| format!("cannot write {}", path.display()))
}

/// The words of `title`, in lower case and joined by hyphens.
pub fn file_name(title: &str) -> String {
    let words = title.split(|letter: char| !letter.is_alphanumeric()).filter(|it| !it.is_empty());
    words.collect::<Vec<_>>().join("-").to_lowercase().chars().take(60).collect()
}

/// The processor and kernel, which every measured figure depends on.
pub fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model = processors.lines().find(|line| line.starts_with("model name"));
    let model = model.and_then(|line| line.split_once(':')).map(|(_, name)| name.trim());
    let build =
        if cfg!(debug_assertions) { "; a build with assertions, which is slow" } else { "" };
    format!(
        "{}, {} cores, Linux {}{build}",
        model.unwrap_or(std::env::consts::ARCH),
        remora_loop::allowed_cores().len(),
        read("/proc/sys/kernel/osrelease").trim()
    )
}
