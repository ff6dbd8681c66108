"""Runs a script in the guest, and answers what it asks of the host."""

import socket
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path

from guest.machine import Machine
from harness.tools import ROOT, guest_files

GUEST_NQN = "nqn.2014-08.org.nvmexpress:uuid:00000000-0000-4000-8000-000000000001"
GUEST_IQN = "iqn.2000-01.test:guest"

Requests = Mapping[str, Callable[..., object]]


@dataclass
class Guest:
    """A guest whose `$OUT` and monitor socket lie in `folder`.

    `ask-host NAME ARG...` in the script calls `requests[NAME](ARG...)`, and prints what that
    returns. `ask-host monitor COMMAND` is always there, and goes to QEMU's monitor.
    """

    folder: Path
    machine: Machine = field(default_factory=Machine)
    requests: Requests = field(default_factory=dict)

    def run(self, script: str | Path, *arguments: object) -> str:
        """Runs a script, named from tests/, which must succeed. Returns its output."""
        guest_files()
        out = self.machine.out = self.folder / "out"
        self.machine.monitor = self.folder / "monitor.sock"
        lines: list[str] = []

        def show(line: str) -> None:
            print(line, end="", flush=True)
            lines.append(line)

        words = [str(argument) for argument in arguments]
        with ThreadPoolExecutor(1) as pool:
            booted = pool.submit(self.machine.run, ROOT / "tests" / script, words, show)
            try:
                while not wait([booted], timeout=0.05).done:
                    for request in out.glob("request.*"):
                        self._answer(request)
            except BaseException:
                self.monitor("quit")
                raise
        assert booted.result() == 0, f"{script} ended with status {booted.result()}"
        return "".join(lines)

    def monitor(self, *command: str) -> None:
        """Gives QEMU's monitor a command, and waits until it is carried out."""
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(30)
            monitor.connect(str(self.machine.monitor))
            monitor.sendall(f"{' '.join(command)}\n".encode())
            heard = b""
            while heard.count(b"(qemu)") < 2 and (more := monitor.recv(4096)):
                heard += more

    def _answer(self, request: Path) -> None:
        name, *arguments = request.read_text().splitlines()
        request.unlink()
        handlers: Requests = {"monitor": self.monitor, **self.requests}
        answer = handlers[name](*arguments)
        request.with_stem("answering").write_text("" if answer is None else f"{answer}\n")
        request.with_stem("answering").rename(request.with_stem("answer"))
