"""A real `remora` process, in a folder of its own and on free ports."""

import http.client
import json
import os
import signal
import socket
import subprocess
import time
from functools import cached_property
from pathlib import Path
from typing import Any

from guest.machine import Machine
from harness.guests import Guest, Requests
from harness.tools import binary, free_port, run, wait_until

MIB = 1 << 20


class Appliance:
    """Five files of 256 MiB, a volume `vol0` of 256 MiB, two reactors and both protocols.

    Change `config` or `program` as the test needs, then call `start`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.program = binary()
        self.nvme_port = free_port()
        self.iscsi_port = free_port()
        self.drives = [self.blank_drive(f"d{number}.img") for number in range(5)]
        self.config: dict[str, Any] = {
            "reactors": {"cores": sorted(os.sched_getaffinity(0))[:2]},
            "arrays": [{"name": "main", "drives": [drive.name for drive in self.drives]}],
            "cache": {"size": "32MiB"},
            "volumes": [{"name": "vol0", "size": "256MiB"}],
            "nvme": {"listen": [f"127.0.0.1:{self.nvme_port}"]},
            "iscsi": {"listen": [f"127.0.0.1:{self.iscsi_port}"]},
        }
        self.config_path = folder / "remora.yaml"
        self.socket = folder / "remora.sock"
        self.process: subprocess.Popen[bytes] | None = None
        self.created = False

    def blank_drive(self, name: str, size: int = 256 * MIB) -> Path:
        """Makes a sparse file in the folder."""
        with open(self.folder / name, "wb") as drive:
            drive.truncate(size)
        return self.folder / name

    def use_drives(self, count: int, size: int, **keys: object) -> None:
        """Gives the first array so many blank drives, and any other keys."""
        self.drives = [self.blank_drive(f"d{number}.img", size) for number in range(count)]
        self.config["arrays"][0].update(drives=[drive.name for drive in self.drives], **keys)

    def advertise_to_guest(self) -> None:
        """Makes discovery name the address at which the guest, and only it, finds the host."""
        for protocol in ("nvme", "iscsi"):
            self.config[protocol]["advertise"] = "10.0.2.2"

    def write_config(self) -> Path:
        """Saves `config`, as JSON, which is YAML too."""
        self.config_path.write_text(json.dumps(self.config, indent=2))
        self.config_path.chmod(0o600)
        return self.config_path

    def create(self) -> None:
        """Formats the drives."""
        self.command("create", self.write_config())
        self.created = True

    def start(self, *flags: str) -> None:
        """Formats the drives the first time, serves, and returns once the appliance answers."""
        if not self.created:
            self.create()
        self.launch(self.program, "serve", self.write_config(), *flags)

    def launch(self, *command: object) -> None:
        """Runs a command that serves, and returns once the appliance answers."""
        with open(self.folder / "remora.log", "ab") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command], cwd=self.folder, stdout=log, stderr=log
            )
        wait_until(self._answers, "the control socket")

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """Stops the appliance, which must exit cleanly."""
        assert self._end(how) == 0, self.log()

    def kill(self) -> None:
        """Kills the appliance, which must have been running."""
        assert self._end(signal.SIGKILL) == -signal.SIGKILL, self.log()

    def restart(self) -> None:
        """Kills the appliance and starts it again at once."""
        self.kill()
        self.start()

    def reload(self) -> None:
        """Saves `config`, and returns once the appliance has taken it up."""
        self.write_config()
        self.command("reload")

    def close(self) -> None:
        """Ends the test's use of the appliance, which must not have died or panicked."""
        try:
            if self.process:
                self.kill()
        finally:
            print(self.log())
        assert "panicked" not in self.log()

    def cpu_share(self, seconds: float) -> float:
        """The share of one core that the process uses over the next seconds."""

        def ticks() -> int:
            assert self.process is not None
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().split()
            return int(fields[13]) + int(fields[14])

        before = ticks()
        time.sleep(seconds)
        return (ticks() - before) / os.sysconf("SC_CLK_TCK") / seconds

    def memory(self, kind: str = "VmRSS") -> int:
        """The bytes that the kernel counts under this name for the process."""
        assert self.process is not None
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) << 10 for line in lines if line.startswith(kind))

    def log(self) -> str:
        """All that the appliance has printed, over every start."""
        path = self.folder / "remora.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def command(
        self, *arguments: object, check: bool = True, stdin: str = ""
    ) -> "subprocess.CompletedProcess[str]":
        """Runs `remora ARGUMENTS` in the appliance's folder."""
        command = [self.program, "--socket", self.socket, *arguments]
        return run(command, check=check, folder=self.folder, stdin=stdin)

    def begin(self, *arguments: object) -> "subprocess.Popen[str]":
        """Starts `remora ARGUMENTS`, and does not wait for it."""
        command = [str(word) for word in (self.program, "--socket", self.socket, *arguments)]
        pipe = subprocess.PIPE
        return subprocess.Popen(command, cwd=self.folder, stdout=pipe, stderr=pipe, text=True)

    def api(self, method: str, path: str, body: object = None) -> tuple[int, Any]:
        """Calls the control API, and returns the HTTP status and the JSON."""
        connection = http.client.HTTPConnection("remora")
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.settimeout(60)
            connection.sock.connect(str(self.socket))
            connection.request(method, path, None if body is None else json.dumps(body))
            response = connection.getresponse()
            return response.status, json.load(response)

    def status(self) -> Any:
        """What `remora status --json` prints."""
        code, status = self.api("GET", "/v1/status")
        assert code == 200, status
        return status

    def events(self, *kinds: str) -> list[Any]:
        """The events of these kinds, or of all, over every start and oldest first."""
        code, events = self.api("GET", "/v1/events")
        assert code == 200, events
        return [event for event in events if not kinds or event["event"] in kinds]

    def array(self) -> Any:
        """The status of the first array."""
        return self.status()["arrays"][0]

    def drive(self, name: str) -> Any:
        """The status of the first array's drive with this file name, or None."""
        drives = self.array()["drives"]
        return next((drive for drive in drives if Path(drive["name"]).name == name), None)

    def problems(self) -> str:
        """All that `remora status` finds wrong, and advises."""
        return "\n".join(f"{it['what']} {it['next']}" for it in self.status()["problems"])

    def wait_for_state(self, state: str, timeout: float = 60) -> None:
        """Waits until the first array is in this state."""
        wait_until(lambda: self.array()["state"] == state, f"the array to be {state}", timeout)

    def volume(self, name: str = "vol0") -> Any:
        """The status of a volume, which has its `nqn` and `iqn`."""
        return next(volume for volume in self.status()["volumes"] if volume["name"] == name)

    @cached_property
    def first_volume(self) -> Any:
        """The first volume's status as it once was, for its names."""
        return self.status()["volumes"][0]

    def nvme_url(self, name: str = "vol0") -> str:
        """The volume's URL for `remora-bench`."""
        return f"nvme://127.0.0.1:{self.nvme_port}/{self.volume(name)['nqn']}"

    def iscsi_url(self, name: str = "vol0") -> str:
        """The volume's URL for libiscsi and QEMU."""
        return f"iscsi://127.0.0.1:{self.iscsi_port}/{self.volume(name)['iqn']}/0"

    def guest(
        self, script: str | Path, *arguments: object, requests: Requests | None = None
    ) -> str:
        """Runs a script in the guest, and returns its output.

        The script has `$NVME_PORT`, `$ISCSI_PORT`, and the first volume's `$NQN` and `$IQN`. It
        may `ask-host` for `kill`, `start`, `restart`, `remora ARG...` and any of `requests`.
        """
        environment = {
            "NVME_PORT": str(self.nvme_port),
            "ISCSI_PORT": str(self.iscsi_port),
            "NQN": self.first_volume["nqn"],
            "IQN": self.first_volume["iqn"],
        }
        usual: Requests = {
            "kill": self.kill,
            "start": self.start,
            "restart": self.restart,
            "remora": lambda *words: self.command(*words).stdout,
        }
        guest = Guest(self.folder, Machine(environment=environment), {**usual, **(requests or {})})
        return guest.run(script, *arguments)

    def _answers(self) -> bool:
        assert self.process is not None
        if self.process.poll() is not None:
            self.process = None
            raise AssertionError(f"remora did not start:\n{self.log()}")
        try:
            return self.api("GET", "/v1/status")[0] == 200
        except OSError:
            return False

    def _end(self, how: signal.Signals) -> int:
        assert self.process is not None, "the appliance is not running"
        self.process.send_signal(how)
        status = self.process.wait(timeout=60)
        self.process = None
        return status
