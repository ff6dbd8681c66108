//! The log: one logfmt line for each event, on standard error.
//!
//! A reactor only queues its events. A thread of ours limits their rate and writes them, so a slow
//! terminal or a host that misbehaves in a loop costs the data path nothing.

use std::collections::HashMap;
use std::fmt::{Debug, Write as _};
use std::io::Write as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use time::UtcDateTime;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, callsite, span};

const QUEUE_LENGTH: usize = 1024;
/// Each place in the code may log this many lines in one [`PERIOD`].
const LINES_PER_PERIOD: u64 = 20;
const PERIOD: Duration = Duration::from_secs(10);
const MAX_VALUE_CHARACTERS: usize = 1000;

enum Message {
    Event(&'static Metadata<'static>, String),
    Flush(Sender<()>),
}

/// Writes out what is queued when it is dropped.
pub struct Log(Sender<Message>);

/// Sends this process's events to standard error. `REMORA_LOG` names the least level.
pub fn start() -> std::io::Result<Log> {
    let level = std::env::var("REMORA_LOG").ok().and_then(|name| name.parse().ok());
    let (sender, receiver) = crossbeam_channel::bounded(QUEUE_LENGTH);
    let lost = Arc::<AtomicU64>::default();
    let level = level.unwrap_or(LevelFilter::INFO);
    let collector = Collector { level, sender: sender.clone(), lost: lost.clone() };
    std::thread::Builder::new().name("log".into()).spawn(move || write_all(&receiver, &lost))?;
    tracing::subscriber::set_global_default(collector).map_err(std::io::Error::other)?;
    Ok(Log(sender))
}

impl Drop for Log {
    fn drop(&mut self) {
        let (done, flushed) = crossbeam_channel::bounded(1);
        let patience = Duration::from_secs(1);
        if self.0.send_timeout(Message::Flush(done), patience).is_ok() {
            let _ = flushed.recv_timeout(patience);
        }
    }
}

/// As RFC 3339 writes it.
pub fn timestamp(moment: UtcDateTime) -> String {
    let (hour, minute, second) = moment.as_hms();
    format!("{}T{hour:02}:{minute:02}:{second:02}Z", moment.date())
}

struct Collector {
    level: LevelFilter,
    sender: Sender<Message>,
    lost: Arc<AtomicU64>,
}

impl Subscriber for Collector {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= self.level
    }

    fn event(&self, event: &Event<'_>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        if self.sender.try_send(Message::Event(event.metadata(), fields.0)).is_err() {
            self.lost.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

#[derive(Default)]
struct Fields(String);

impl Visit for Fields {
    /// Hosts choose some values, so none may break its line or reach a terminal as a command.
    fn record_str(&mut self, field: &Field, value: &str) {
        let value: String = value.chars().take(MAX_VALUE_CHARACTERS).collect();
        let is_bare = |byte: u8| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte);
        let _ = match !value.is_empty() && value.bytes().all(is_bare) {
            true => write!(self.0, " {field}={value}"),
            false => write!(self.0, " {field}={value:?}"),
        };
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

fn write_all(messages: &Receiver<Message>, lost: &AtomicU64) {
    let mut counts = HashMap::<callsite::Identifier, u64>::new();
    let report_lost = || match lost.swap(0, Ordering::Relaxed) {
        0 => {}
        count => write(Level::WARN, &format!(" message=\"repeated lines left out\" count={count}")),
    };
    let mut period_ends = Instant::now() + PERIOD;
    loop {
        match messages.recv_deadline(period_ends) {
            Ok(Message::Event(metadata, fields)) => {
                let count = counts.entry(metadata.callsite()).or_default();
                *count += 1;
                match *count <= LINES_PER_PERIOD {
                    true => write(*metadata.level(), &fields),
                    false => drop(lost.fetch_add(1, Ordering::Relaxed)),
                }
            }
            Ok(Message::Flush(_done)) => report_lost(),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if Instant::now() >= period_ends {
            report_lost();
            counts.clear();
            period_ends = Instant::now() + PERIOD;
        }
    }
}

fn write(level: Level, fields: &str) {
    let (time, level) = (timestamp(UtcDateTime::now()), level.as_str().to_ascii_lowercase());
    // There is nowhere to report that the log cannot be written.
    let _ = std::io::stderr().write_all(format!("time={time} level={level}{fields}\n").as_bytes());
}
