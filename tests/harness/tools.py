"""Finding and running programs, and waiting for them."""

import os
import random
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import pytest

from guest import packages

ROOT = Path(__file__).resolve().parents[2]
T = TypeVar("T")


def binary(name: str = "remora") -> Path:
    """A program that `tests/run` built. `remora-spdk` is `remora` with the `spdk` feature."""
    if name == "remora-spdk" and not os.environ.get("REMORA_HAS_SPDK"):
        pytest.skip("pkg-config does not find SPDK")
    path = Path(os.environ.get("REMORA_BINARIES", ROOT / "target/checked"), name)
    assert path.exists(), f"{path} is not built: start the tests with tests/run"
    return path


def guest_files() -> Path:
    """The unpacked guest. The test is left out where there can be none."""
    try:
        return packages.guest_files()
    except packages.Unavailable as reason:
        pytest.skip(f"no guest and no initiator tools: {reason}")


def run(
    command: Sequence[object],
    *,
    check: bool = True,
    timeout: float = 120,
    folder: Path | None = None,
    environment: Mapping[str, str] | None = None,
    stdin: str = "",
) -> "subprocess.CompletedProcess[str]":
    """Runs a command to its end and keeps its output. With `check`, it must succeed."""
    done = subprocess.run(
        [str(word) for word in command],
        cwd=folder,
        env=environment,
        input=stdin,
        capture_output=True,
        errors="replace",
        timeout=timeout,
        check=False,
    )
    assert not check or done.returncode == 0, (
        f"{done.args} exited with {done.returncode}:\n{done.stdout}{done.stderr}"
    )
    return done


def host_tool(
    *command: object, check: bool = True, timeout: float = 120, folder: Path | None = None
) -> "subprocess.CompletedProcess[str]":
    """Runs one of the guest's tools, such as `iscsi-test-cu` or `qemu-img`, on the host."""
    environment = packages.host_environment(guest_files() / "tree")
    return run(command, check=check, timeout=timeout, folder=folder, environment=environment)


PORTS = iter(random.sample(range(10_000, 32_000), 22_000))


def free_port() -> int:
    """A free port below the ephemeral range, so that no connection takes it during a restart."""
    # None is given twice: the last one may not have been bound yet.
    for port in PORTS:
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port
    raise OSError("found no free port")


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = 60) -> T:
    """Polls `condition` until it gives something true, and returns that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.05)
    return result
