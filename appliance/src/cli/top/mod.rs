//! `remora top`: the terminal, and the loop that redraws it.

mod screen;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, OptionalActions, Termios};

use super::output::{self, Output};
use crate::control::Client;
use crate::error::Result;
use crate::status::Status;

const INTERVAL: Duration = Duration::from_secs(1);
/// q, Q, Ctrl-C and Ctrl-D.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04";

pub fn top(client: &Client, count: Option<usize>, output: Output) -> Result<()> {
    let mut earlier: Status = client.get("status")?;
    let frames = 0..count.unwrap_or(usize::MAX);
    let Some(terminal) = (!output.json).then(Terminal::take).flatten() else {
        for _ in frames {
            std::thread::sleep(INTERVAL);
            let now: Status = client.get("status")?;
            let text = match output.json {
                true => serde_json::json!(now).to_string(),
                false => screen::draw(&earlier, &now, usize::MAX, usize::MAX).join("\n") + "\n",
            };
            if !output::try_print(&text) {
                break;
            }
            earlier = now;
        }
        return Ok(());
    };
    terminal.show(|width, height| screen::draw(&earlier, &earlier, width, height));
    for _ in frames.take_while(|_| terminal.pause()) {
        match client.get::<Status>("status") {
            Ok(now) => {
                terminal.show(|width, height| screen::draw(&earlier, &now, width, height));
                earlier = now;
            }
            // It may be restarting.
            Err(error) => terminal.show(|_, _| vec![output::printable(&error.message)]),
        }
    }
    Ok(())
}

/// The terminal, in raw mode and on its second screen until this is dropped.
struct Terminal(Termios);

impl Terminal {
    fn take() -> Option<Self> {
        let usual = termios::tcgetattr(io::stdin()).ok().filter(|_| io::stdout().is_terminal())?;
        let mut raw = usual.clone();
        raw.make_raw();
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw).ok()?;
        send("\x1b[?1049h\x1b[?25l");
        Some(Self(usual))
    }

    fn show(&self, draw: impl FnOnce(usize, usize) -> Vec<String>) {
        let size = termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_row > 0);
        let (width, height) = size.map_or((80, 24), |size| (size.ws_col, size.ws_row));
        let lines = draw(width.into(), height.into());
        let cleared: Vec<_> = lines.iter().map(|line| format!("\x1b[2K{line}")).collect();
        let rest = if lines.len() < height.into() { "\r\n\x1b[J" } else { "" };
        send(&format!("\x1b[H{}{rest}", cleared.join("\r\n")));
    }

    /// Waits for the next frame. False if the user quits first.
    fn pause(&self) -> bool {
        let (stdin, next_frame) = (io::stdin(), Instant::now() + INTERVAL);
        while let Some(left) = next_frame.checked_duration_since(Instant::now()) {
            let left = Timespec::try_from(left).ok();
            if poll(&mut [PollFd::new(&stdin, PollFlags::IN)], left.as_ref()) == Ok(1) {
                let mut key = [0];
                if rustix::io::read(&stdin, &mut key) != Ok(1) || QUIT_KEYS.contains(&key[0]) {
                    return false;
                }
            }
        }
        true
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        send("\x1b[?25h\x1b[?1049l");
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, &self.0);
    }
}

fn send(text: &str) {
    let mut terminal = io::stdout();
    let _ = terminal.write_all(text.as_bytes()).and_then(|()| terminal.flush());
}
