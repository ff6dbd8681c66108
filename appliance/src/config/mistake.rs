//! What is wrong with a file, and on which line.

use std::fmt::Display;
use std::path::Path;

use crate::error::{Code, Error};

/// Something wrong on a line of the file, or in the whole of it if the line is 0.
pub(super) struct Mistake {
    pub line: u64,
    pub message: String,
}

impl Mistake {
    pub(super) fn in_file(self, path: &Path) -> Error {
        Code::Invalid.because(located(path, self.line, self.message))
    }
}

pub(super) fn located(path: &Path, line: u64, message: impl Display) -> String {
    match line {
        0 => format!("{}: {message}", path.display()),
        _ => format!("{}:{line}: {message}", path.display()),
    }
}
