//! The commands' side of the control API.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::socket;
use crate::error::{Code, Error, Result, failed_to};

/// Where `remora serve` in this folder, and the packaged service, put their sockets.
const USUAL_SOCKETS: [&str; 2] = ["remora.sock", "/run/remora/remora.sock"];

pub struct Client {
    socket: PathBuf,
    patience: Option<Duration>,
}

#[derive(serde::Deserialize)]
struct Refusal {
    error: Error,
}

impl Client {
    /// A client of `socket`, or else of the first usual socket that exists.
    pub fn new(socket: Option<PathBuf>) -> Self {
        let usual = || {
            // A folder that we may not enter deserves its own message.
            let may_exist = |path: &&str| Path::new(path).try_exists().unwrap_or(true);
            USUAL_SOCKETS.into_iter().find(may_exist).unwrap_or(USUAL_SOCKETS[0]).into()
        };
        Self { socket: socket.unwrap_or_else(usual), patience: None }
    }

    /// Gives up on an answer that takes longer than this.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience: Some(patience), ..self }
    }

    /// Whether an appliance is there, and this user may talk to it.
    pub fn answers(&self) -> bool {
        socket::connect(&self.socket).is_ok()
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.exchange("GET", path, "")
    }

    pub fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        self.exchange(method, path, &serde_json::to_string(body).expect("our requests are JSON"))
    }

    fn exchange<T: DeserializeOwned>(&self, method: &str, path: &str, body: &str) -> Result<T> {
        let mut stream = socket::connect(&self.socket).map_err(|error| self.unreachable(&error))?;
        stream.set_read_timeout(self.patience).map_err(|error| self.unreachable(&error))?;
        let request = format!(
            "{method} /v1/{path} HTTP/1.1\r\nHost: remora\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        // An appliance that refuses early closes on us, but its answer can still be read.
        let _ = stream.write_all(request.as_bytes());
        let mut bytes = Vec::new();
        let _ = stream.read_to_end(&mut bytes);

        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut head = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(body_start)) = head.parse(&bytes) else {
            return Err(Code::Unavailable.because("the appliance stopped before it answered"));
        };
        let unreadable = failed_to("understand the appliance, which may be another version");
        let body = &bytes[body_start..];
        match head.code {
            Some(200) => serde_json::from_slice(body).map_err(unreadable),
            _ => Err(serde_json::from_slice::<Refusal>(body).map_err(unreadable)?.error),
        }
    }

    fn unreachable(&self, error: &io::Error) -> Error {
        let socket = self.socket.display();
        Code::Unavailable.because(match error.kind() {
            io::ErrorKind::PermissionDenied => {
                format!("you may not open {socket}: use sudo, or join the socket's group")
            }
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => format!(
                "no appliance answers at {socket}: start one with `remora serve`, or name its \
                 socket with --socket"
            ),
            _ => format!("cannot reach {socket}: {error}"),
        })
    }
}
