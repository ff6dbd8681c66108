"""SPDK's own NVMe/TCP target, as another node that holds a drive."""

import json
import os
import shutil
import socket
import subprocess
from pathlib import Path
from typing import Any

import pytest

from harness.tools import binary, free_port, run, wait_until


def _program() -> Path:
    binary("remora-spdk")
    if found := shutil.which("nvmf_tgt"):
        return Path(found)
    folders = run(["pkg-config", "--libs-only-L", "spdk_nvme"]).stdout.split()
    for folder in folders:
        if (path := Path(folder.removeprefix("-L"), "../bin/nvmf_tgt")).exists():
            return path
    pytest.skip("SPDK's nvmf_tgt is neither on PATH nor beside its libraries")


class SpdkTarget:
    """Exports one file on a free port of loopback, from a process of its own."""

    def __init__(self, file: Path, block_size: int = 512) -> None:
        self.file = file
        self.block_size = block_size
        self.port = free_port()
        self.nqn = f"nqn.2000-01.test:{file.stem}"
        self.name = f"spdk:trtype:TCP traddr:127.0.0.1 trsvcid:{self.port} subnqn:{self.nqn}"
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Starts the target. `wait` then waits for it."""
        config = self.file.with_suffix(".json")
        config.write_text(json.dumps({"subsystems": self._subsystems()}))
        core = max(os.sched_getaffinity(0))
        command = [_program(), "--no-huge", "-s", "512", "--no-pci", "--no-rpc-server"]
        command += ["--interrupt-mode", "--disable-cpumask-locks", "-m", f"[{core}]"]
        command += ["--num-trace-entries", "0", "-c", config]
        with open(self.file.with_suffix(".log"), "ab") as log:
            self.process = subprocess.Popen([str(word) for word in command], stdout=log, stderr=log)

    def wait(self) -> None:
        """Returns once the target listens."""
        wait_until(self._listens, "SPDK's target")

    def kill(self) -> None:
        """Kills the target, if it runs."""
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def _listens(self) -> bool:
        assert self.process and self.process.poll() is None, self.file.with_suffix(
            ".log"
        ).read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _subsystems(self) -> list[dict[str, Any]]:
        def call(method: str, **params: object) -> dict[str, Any]:
            return {"method": method, "params": params}

        address = {"trtype": "TCP", "adrfam": "IPv4", "traddr": "127.0.0.1"}
        address["trsvcid"] = str(self.port)
        calls = {
            "iobuf": [call("iobuf_set_options", small_pool_count=2048, large_pool_count=256)],
            "bdev": [
                call("bdev_set_options", bdev_io_pool_size=8191),
                call(
                    "bdev_aio_create", name="d", filename=str(self.file), block_size=self.block_size
                ),
            ],
            "nvmf": [
                call(
                    "nvmf_create_transport",
                    trtype="TCP",
                    iobuf_small_cache_size=32,
                    iobuf_large_cache_size=32,
                ),
                call("nvmf_create_subsystem", nqn=self.nqn, allow_any_host=True),
                call("nvmf_subsystem_add_ns", nqn=self.nqn, namespace={"bdev_name": "d"}),
                call("nvmf_subsystem_add_listener", nqn=self.nqn, listen_address=address),
            ],
        }
        return [{"subsystem": name, "config": config} for name, config in calls.items()]
