//! The history's file: an event on each line, appended to, and rewritten when it has grown.
//!
//! Nothing depends on it. What cannot be read is passed over, and what cannot be written is tried
//! again, while the history goes on in memory.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::fs::OFlags;

use super::backlog::Backlog;
use super::event::Event;
use super::history::History;

/// Far more than a full history takes.
const MAX_READ_BYTES: u64 = 32 << 20;
/// Above this a number is damage, and JSON's readers could not count on from it.
const MAX_SEQUENCE: u64 = 1 << 52;
/// How many lines of forgotten events the file may have before it is rewritten.
const SLACK_LINES: usize = 1024;
/// The quiet after which the file is flushed or tried again, and the rest after each rewrite.
const PAUSE: Duration = Duration::from_secs(1);

pub struct HistoryFile {
    path: PathBuf,
    history: History,
    state: State,
    /// Whether the file at `path` holds something that could not be read.
    is_damaged: bool,
}

enum State {
    /// Nothing has happened since the start. It has this many lines, if it can be appended to.
    Untouched { lines: Option<usize> },
    /// It has the whole history, in this many lines.
    Current { file: File, lines: usize, is_flushed: bool },
    /// The last write failed.
    Behind,
}

impl HistoryFile {
    pub fn load(path: PathBuf) -> (Self, History) {
        let bytes = read_end(&path);
        let (history, damage) = match &bytes {
            Ok(bytes) => parse(bytes),
            Err(error) if error.kind() == io::ErrorKind::NotFound => (History::default(), None),
            Err(error) => (History::default(), Some(error.to_string())),
        };
        if let Some(error) = &damage {
            tracing::warn!(file = %path.display(), error, "cannot read all earlier events");
        }
        let whole = bytes.ok().filter(|bytes| damage.is_none() && bytes.ends_with(b"\n"));
        let lines = whole.map(|bytes| bytes.iter().filter(|&&byte| byte == b'\n').count());
        let (state, is_damaged) = (State::Untouched { lines }, damage.is_some());
        (Self { path, history: history.clone(), state, is_damaged }, history)
    }

    /// Saves events as they come, until the backlog is closed. `handled` follows the last
    /// one's sequence number, whether or not that could be saved.
    pub fn keep_up_with(mut self, unsaved: &Backlog, handled: &AtomicU64) {
        while let Some(new) = unsaved.take_all(PAUSE) {
            // Each event is written at once, to outlive a kill. A flush would hold up the next.
            let outcome = if new.is_empty() { self.settle() } else { self.add(&new) };
            self.note(outcome);
            handled.store(self.history.last_sequence(), Ordering::Release);
        }
        let outcome = self.settle();
        self.note(outcome);
    }

    fn add(&mut self, new: &History) -> io::Result<()> {
        new.in_order().into_iter().for_each(|event| self.history.push(Arc::new(event.clone())));
        if let State::Untouched { lines: Some(lines) } = self.state
            && let Ok(file) =
                open_with(OpenOptions::new().append(true), OFlags::NOFOLLOW, &self.path)
        {
            self.state = State::Current { file, lines, is_flushed: true };
        }
        match &mut self.state {
            State::Untouched { .. } => self.rewrite(),
            State::Current { lines, .. } if *lines > self.history.len() + SLACK_LINES => {
                // The rest bounds what a host that is refused in a loop costs the disk.
                self.rewrite().inspect(|()| std::thread::sleep(PAUSE))
            }
            State::Current { file, .. } if file.metadata()?.nlink() == 0 => self.rewrite(),
            State::Current { file, lines, is_flushed } => {
                (*lines, *is_flushed) = (*lines + new.len(), false);
                file.write_all(to_lines(new).as_bytes())
            }
            State::Behind => Ok(()),
        }
    }

    fn settle(&mut self) -> io::Result<()> {
        match &mut self.state {
            State::Current { file, is_flushed: is_flushed @ false, .. } => {
                *is_flushed = true;
                file.sync_data()
            }
            State::Behind => self.rewrite(),
            State::Untouched { .. } | State::Current { .. } => Ok(()),
        }
    }

    fn note(&mut self, outcome: io::Result<()>) {
        let Err(error) = outcome else { return };
        if !matches!(std::mem::replace(&mut self.state, State::Behind), State::Behind) {
            tracing::warn!(
                file = %self.path.display(),
                %error,
                "cannot save events, so a restart forgets them; `control.history` names the file"
            );
        }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        if fs::symlink_metadata(&self.path).is_ok_and(|found| !found.is_file()) {
            return Err(not_a_file());
        }
        let draft = self.path.with_added_extension("new");
        let _ = fs::remove_file(&draft);
        let file = self.replace_with(&draft).inspect_err(|_| drop(fs::remove_file(&draft)))?;
        self.state = State::Current { file, lines: self.history.len(), is_flushed: false };
        Ok(())
    }

    fn replace_with(&mut self, draft: &Path) -> io::Result<File> {
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        fs::create_dir_all(folder)?;
        let mut file = OpenOptions::new().append(true).create_new(true).mode(0o640).open(draft)?;
        // When root serves by hand, the service's user must be able to carry on afterwards.
        let owner = fs::metadata(folder)?;
        let _ = fchown(&file, Some(owner.uid()), Some(owner.gid()));
        file.write_all(to_lines(&self.history).as_bytes())?;
        // A power cut must not swap earlier events for an empty file.
        if self.path.exists() {
            file.sync_data()?;
            if self.is_damaged {
                fs::rename(&self.path, self.path.with_added_extension("damaged"))?;
            }
        }
        self.is_damaged = false;
        fs::rename(draft, &self.path)?;
        Ok(file)
    }
}

fn to_lines(events: &History) -> String {
    events.in_order().into_iter().map(Event::to_line).collect()
}

fn not_a_file() -> io::Error {
    io::Error::other("it is not a plain file")
}

/// It does not wait for the other end of a pipe.
fn open_with(options: &mut OpenOptions, flags: OFlags, path: &Path) -> io::Result<File> {
    options.custom_flags((flags | OFlags::NONBLOCK).bits().cast_signed()).open(path)
}

fn read_end(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = open_with(OpenOptions::new().read(true), OFlags::empty(), path)?;
    let found = Some(file.metadata()?).filter(fs::Metadata::is_file).ok_or_else(not_a_file)?;
    file.seek(SeekFrom::Start(found.len().saturating_sub(MAX_READ_BYTES)))?;
    let mut bytes = Vec::new();
    file.take(MAX_READ_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The events that can be read, and what is wrong with the rest.
fn parse(bytes: &[u8]) -> (History, Option<String>) {
    let (mut history, mut bad_lines) = (History::default(), 0);
    // A power cut can leave zeros in place of a line's end.
    for line in bytes.split(|byte| b"\n\0".contains(byte)).filter(|line| !line.is_empty()) {
        match serde_json::from_slice::<Event>(line) {
            Ok(event) if event.sequence < MAX_SEQUENCE => {
                let sequence = event.sequence.max(history.last_sequence() + 1);
                history.push(Arc::new(Event { sequence, ..event }));
            }
            _ => bad_lines += 1,
        }
    }
    let is_damaged = bad_lines > 0 || bytes.contains(&0);
    (history, is_damaged.then(|| "some lines are damaged".to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::events::event::sample;
    use crate::events::history::KEPT_OF_EACH_KIND;

    fn sequences(path: &Path) -> Vec<u64> {
        HistoryFile::load(path.into()).1.in_order().iter().map(|event| event.sequence).collect()
    }

    fn add(file: &mut HistoryFile, sequences: impl IntoIterator<Item = u64>) {
        let mut new = History::default();
        sequences.into_iter().for_each(|sequence| new.push(sample(sequence, "reloaded")));
        let outcome = file.add(&new);
        file.note(outcome);
    }

    #[test]
    fn a_file_cut_anywhere_keeps_its_whole_lines() {
        let text: String = (1..=3).map(|sequence| sample(sequence, "started").to_line()).collect();
        for length in 0..=text.len() {
            let whole = text[..length].matches('}').count();
            assert_eq!(parse(&text.as_bytes()[..length]).0.len(), whole);
        }
    }

    #[test]
    fn damage_is_set_aside_and_the_rest_carries_on() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("events");
        let [first, absurd, last] = [1, u64::MAX, 3].map(|it| sample(it, "started").to_line());
        let damaged = format!("{first}\u{1}[[[\n{absurd}{{\"seq\0\0\0{last}{{\"sequence\":4");
        fs::write(&path, &damaged).unwrap();
        add(&mut HistoryFile::load(path.clone()).0, [4]);
        assert_eq!(sequences(&path), [1, 3, 4]);
        assert_eq!(fs::read_to_string(folder.path().join("events.damaged")).unwrap(), damaged);
    }

    #[test]
    fn the_file_stays_small() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("events");
        let mut file = HistoryFile::load(path.clone()).0;
        for first in (0..2000).step_by(100) {
            add(&mut file, first + 1..=first + 100);
            let lines = fs::read_to_string(&path).unwrap().lines().count();
            assert!(lines <= KEPT_OF_EACH_KIND + SLACK_LINES + 100);
        }
        assert_eq!(sequences(&path), (1745..=2000).collect::<Vec<_>>());
    }

    #[test]
    fn it_catches_up_once_it_can_be_written_and_after_it_is_deleted() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("events");
        fs::create_dir(&path).unwrap();
        let mut file = HistoryFile::load(path.clone()).0;
        add(&mut file, [1]);
        add(&mut file, [2]);
        assert!(file.settle().is_err());
        fs::remove_dir(&path).unwrap();
        file.settle().unwrap();
        assert_eq!(sequences(&path), [1, 2]);
        fs::remove_file(&path).unwrap();
        add(&mut file, [3]);
        assert_eq!(sequences(&path), [1, 2, 3]);
    }
}
